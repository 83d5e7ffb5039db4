"""Kernels that GPflow lacks."""

from .periodic import PeriodicMatern, PeriodicMatern12, PeriodicMatern32, PeriodicMatern52

__all__ = ["PeriodicMatern", "PeriodicMatern12", "PeriodicMatern32", "PeriodicMatern52"]
