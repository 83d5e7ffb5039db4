"""Simulating patterns, scoring and checking models, and a baseline to compare them with."""

from .checks import (
    PredictiveCheck,
    Residuals,
    TimeRescaling,
    posterior_predictive_check,
    residuals,
    time_rescaling,
)
from .districts import district_counts
from .grids import predict_grid
from .high_rates import hot_spots
from .scores import count_coverage, nlpl, rmse, squared_error
from .simulation import simulate, train_test_split
from .smoothing import KernelSmoother

__all__ = [
    "KernelSmoother",
    "PredictiveCheck",
    "Residuals",
    "TimeRescaling",
    "count_coverage",
    "district_counts",
    "hot_spots",
    "nlpl",
    "posterior_predictive_check",
    "predict_grid",
    "residuals",
    "rmse",
    "simulate",
    "squared_error",
    "time_rescaling",
    "train_test_split",
]
