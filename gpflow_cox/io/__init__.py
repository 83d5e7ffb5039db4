"""
Files of events and of models.

This folder is internal: use `gpflow_cox.read_events`, `gpflow_cox.save` and `gpflow_cox.load`.
"""
