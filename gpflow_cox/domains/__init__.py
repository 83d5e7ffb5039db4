"""Observation windows."""

from .base import Domain
from .box import Box

__all__ = ["Box", "Domain"]
