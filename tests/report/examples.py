"""Models whose rate is a known formula, and their reports."""

import functools

import gpflow
import numpy as np
import pandas as pd
import shapely
import tensorflow as tf

import gpflow_cox as gc
from gpflow_cox.patterns.pattern import PointPattern
from gpflow_cox.posteriors.log_gaussian import LogLinkRates
from gpflow_cox.report.page import render_report
from gpflow_cox.training.fitting import FitResult

CONVERGED = FitResult(True, "Converged.", 0.0, 60, 60, 1.0)
# The standard deviation of the log rate.
DEVIATION = 0.3
# The log rate rises by so much along the whole of each axis, so that any flip or swap shows.
SLOPES = np.array([2.0, -1.0, 1.5, -0.7])

# 4 km by 3 km of Leeds, on the British National Grid.
LEEDS = gc.Box([428_000, 432_000], [432_000, 435_000]).with_axes(
    [gc.Axis(name, "m", crs="EPSG:27700") for name in ("easting", "northing")]
)
DAYS = gc.Box(0, 8).with_axes([gc.Axis("date", origin="2024-03-01")])
HOURS = gc.Box(0, 24, periodic=[0]).with_axes([gc.Axis("hour", cycle="day")])

AWKWARD = "</script><img src=x onerror=alert(1)> \"&amp;' {{ 7*7 }} $x^2$ <!-- é"


class KnownRate(gc.models.CoxProcess):
    """A log-normal rate whose mean is `mean_rate`, with 200 events that ignore it."""

    def __init__(self, domain, exposure=None):
        box = domain.bounds
        events = np.random.default_rng(0).uniform(box.lower, box.upper, (2000, domain.dim))
        pattern = PointPattern.from_events(events[domain.contains(events)][:200], domain, exposure)
        super().__init__(pattern, gpflow.kernels.Constant(), gpflow.likelihoods.Poisson())

    def mean_rate(self, X):
        box = self.domain.bounds
        slopes = SLOPES[: box.dim]
        shares = (np.asarray(X) - box.lower) / box.extent
        # Over the box, it adds up to 200.
        return 200 / box.volume * np.exp(shares @ slopes) / np.prod(np.expm1(slopes) / slopes)

    def predict_f(self, Xnew, full_cov=False, full_output_cov=False):
        mean = tf.constant(np.log(self.mean_rate(Xnew))[:, None] - DEVIATION**2 / 2)
        return mean, DEVIATION**2 * tf.ones_like(mean)

    def maximum_log_likelihood_objective(self):
        return tf.constant(0.0, tf.float64)

    def rate_posterior(self):
        return LogLinkRates(self.pattern, self.predict_f, None)

    def rate_resolution(self):
        return np.full(self.domain.dim, 16)


def report(model, shape=40, result=CONVERGED, title="Events", **arguments):
    grid = gc.evaluation.predict_grid(model, shape)
    return render_report(model, result, grid, title=title, **arguments)


def hot_spots(boxes, **columns):
    shapes = [shapely.box(*box) for box in boxes]
    areas = [shape.area for shape in shapes]
    return pd.DataFrame(
        {"geometry": shapes, "area": areas, "peak": 5e-5, "expected": 30.0} | columns
    )


def districts(names, boxes, **columns):
    numbers = {"share_in_window": 1.0, "observed": 12, "expected": 11.6, "lower": 6, "upper": 19}
    shapes = [shapely.box(*box) for box in boxes]
    return pd.DataFrame({"name": names, "geometry": shapes} | numbers | columns)


@functools.cache
def with_types(dim):
    """Return an unfitted model whose rare type has an awkward name, and a grid of known values."""
    rng = np.random.default_rng(0)
    events = {AWKWARD: rng.uniform(size=(10, dim)), "oak": rng.uniform(size=(30, dim))}
    axes = [gc.Axis(f"{AWKWARD} {index}", AWKWARD) for index in range(dim)]
    model = gc.models.LPPA(events, gc.Box([0] * dim, [1] * dim).with_axes(axes), num_topics=1)
    grid = gc.evaluation.predict_grid(model, 8)
    for name, values in {"rate": [10, 30], "lower": [5, 20], "upper": [16, 44]}.items():
        grid[name].values[:] = np.reshape(values, [2] + [1] * dim)
    return model, grid
