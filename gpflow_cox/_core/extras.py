"""Importing the libraries that are not installed by default."""

import importlib
from types import ModuleType


def import_gis(name: str, purpose: str) -> ModuleType:
    """
    Return a module of the extra `gis`, or raise an error that says how to install it.

    :param purpose: what needs it, as the subject of a sentence, such as "Reading a shapefile".
    """
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {name.partition('.')[0]}, which is not installed ({error}). "
            'Install it with: pip install "gpflow_cox[gis]"'
        ) from None
