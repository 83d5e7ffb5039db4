"""The public path of `Product`, which `base` defines beside `Domain`."""

from .base import Product

__all__ = ["Product"]
