"""The public path of `Box`, which `base` defines beside `Domain`."""

from .base import Box

__all__ = ["Box"]
