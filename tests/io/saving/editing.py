"""A saved file in a form that tests can change, and write again with sound checksums."""

import io
import json
import zipfile

import numpy as np


class EditableFile:
    """
    :ivar description: the JSON.
    :ivar entries: the bytes of every other entry, by name.
    """

    def __init__(self, path):
        with zipfile.ZipFile(path) as container:
            self.entries = {name: container.read(name) for name in container.namelist()}
        self.description = json.loads(self.entries.pop("model.json"))

    def fields(self, kind):
        """Return the fields of the last record of a kind."""
        return [x["fields"] for x in self.description["objects"] if x["kind"] == kind][-1]

    def array(self, node):
        """Return the array that a piece of the JSON refers to."""
        (index,) = node.values()
        return np.load(io.BytesIO(self.entries[f"arrays/{index}.npy"]))

    def assign(self, node, array):
        """Let a piece of the JSON refer to a new array. Others keep the one that they shared."""
        (form,) = node
        node[form] = len(self.entries)
        stream = io.BytesIO()
        np.save(stream, array)
        self.entries[f"arrays/{node[form]}.npy"] = stream.getvalue()

    def write(self, path, text=None):
        """Write the file, with this text in place of the JSON if one is given. Return the path."""
        with zipfile.ZipFile(path, "w") as container:
            container.writestr("model.json", text or json.dumps(self.description))
            for name, content in self.entries.items():
                container.writestr(name, content)
        return path
