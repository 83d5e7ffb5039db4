def find(model):
    return []
