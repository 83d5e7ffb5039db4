"""
Keeping a model in a file. docs/saving.md describes the format.

`files` has `save` and `load`. They turn objects into records as the schemas declare, records into
JSON and arrays (`values`), and those into a ZIP file (`archive`).
"""

import importlib
from typing import Any

__all__ = ["load", "save"]


def __getattr__(name: str) -> Any:
    """Import `save` and `load` at their first use, so that `archive` loads no TensorFlow."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(".files", __name__), name)
