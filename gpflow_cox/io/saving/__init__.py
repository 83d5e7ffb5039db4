"""Keeping a model in a file."""

from .files import load, save

__all__ = ["load", "save"]
