"""Events or counts as the observations of a grid, checked."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.functions import Function
from gpflow.likelihoods import Bernoulli, Gaussian, Likelihood, Poisson, ScalarLikelihood

from .._checks import Array, as_floats, counts_per_axis
from .._memory import require_memory
from ..domains._measure import Measure
from ..domains._tiling import Tiling, as_edges
from ..likelihoods._observations import Observations, is_for_counts
from ._grid_defaults import default_shape

_NUMBERS_PER_CELL = 19


class Counts(NamedTuple):
    """What `from_counts` passes to the constructor in the place of events."""

    values: Any


class Gridded(NamedTuple):
    """
    :ivar events: [N, D], or None if only counts are known.
    :ivar values: the observations on the whole grid, with 0 where there is none.
    :ivar masses: the cells' volumes times their exposure, with 0 where nothing was observed.
    """

    tiling: Tiling
    events: Array | None
    values: Array
    masses: Array

    def typical(self, likelihood: Likelihood, repeats: int) -> tuple[float, float]:
        """About the mean and variance of f."""
        if is_for_counts(likelihood):
            return math.log(max(self.values.sum(), 1) / (repeats * self.masses.sum())), 1.0
        if isinstance(likelihood, Gaussian):
            seen = self.values[self.masses > 0]
            return float(seen.mean()), float(seen.var()) or 1.0
        return 0.0, 1.0

    def observations(self, likelihood: Likelihood, repeats: int) -> Observations:
        observed = self.masses.ravel() > 0
        offset: Any = 0.0
        if is_for_counts(likelihood):
            offset = np.log(repeats * np.where(observed, self.masses.ravel(), self.masses.max()))
            offset = offset[0] if np.ptp(offset) < 1e-12 else offset
        # Of GPflow's own likelihoods, only one that holds a function reads the locations.
        reads_x = not type(likelihood).__module__.startswith("gpflow") or any(
            isinstance(part, Function) for part in likelihood.submodules
        )
        return Observations(
            likelihood,
            tf.constant(self.values.ravel()),
            tf.constant(offset, tf.float64),
            None if observed.all() else tf.constant(observed),
            tf.constant(self.tiling.centres() if reads_x else np.zeros((len(observed), 0))),
            float(self.values.sum() if is_for_counts(likelihood) else observed.sum()),
        )


def as_likelihood(likelihood: Any) -> Likelihood:
    """A user's `likelihood`, by default the Poisson."""
    if likelihood is None:
        return Poisson()
    if not isinstance(likelihood, ScalarLikelihood):
        raise TypeError(
            "`likelihood` must be a GPflow likelihood of one latent value, such as "
            "gpflow_cox.likelihoods.NegativeBinomial() or gpflow.likelihoods.Bernoulli(), not "
            f"{likelihood!r}."
        )
    if isinstance(likelihood, Poisson) and (
        likelihood.invlink is not tf.exp or np.any(likelihood.binsize != 1)
    ):
        raise ValueError(
            "A Poisson `likelihood` must keep its default `invlink` and `binsize`: the rate is "
            "exp(f), and the cells' sizes are known. Pass any further multiplier as `exposure`."
        )
    return likelihood


def _tiling(measure: Measure, shape: list[Any], cure: str) -> Tiling:
    tiling = Tiling(measure, shape)
    require_memory(
        _NUMBERS_PER_CELL * float(tiling.size), f"A grid of {list(tiling.shape)} cells", cure
    )
    return tiling


def bin_events(
    events: Any, measure: Measure, grid_shape: Any, edges: Any, most: float = math.inf
) -> Gridded:
    """The counts of a user's events, by default in no more than about the `most` cells."""
    events, given = measure.as_events(events), as_edges(edges, measure)
    if grid_shape is None:
        shape = default_shape(events, measure, given, most)
    else:
        sizes = counts_per_axis(grid_shape, measure.domain.dim, "grid_shape")
        shape = [size if x is None else x for size, x in zip(sizes, given, strict=True)]
    tiling = _tiling(measure, shape, "Lower `grid_shape`.")
    cells = tiling.cells()
    return Gridded(tiling, events, cells.spread(cells.count(events)), cells.spread(cells.masses))


def _refuse(name: str, values: Array, bad: Array, rule: str, cure: str) -> None:
    if bad.any():
        index = np.unravel_index(np.argmax(bad), bad.shape)
        raise ValueError(
            f"`{name}` must {rule}, but {np.count_nonzero(bad)} are not, such as "
            f"{name}{list(map(int, index))} = {values[index]}. {cure}"
        )


def check_counts(values: Array, likelihood: Likelihood, name: str = "counts") -> None:
    """Refuse values that the likelihood cannot have produced."""
    refuse = functools.partial(_refuse, name, values)
    missing = "Mark a missing one with NaN." if name == "counts" else "Leave out the missing ones."
    refuse(~np.isfinite(values), "be finite", missing)
    if is_for_counts(likelihood):
        refuse(values < 0, "be at least 0, never negative", missing)
        cure = "For a rate, give the whole counts and their `exposure`."
        refuse(values != np.floor(values), "be whole numbers, never fractional", cure)
    if isinstance(likelihood, Bernoulli):
        cure = "Pass `counts > 0` to `from_counts` for presence and absence."
        refuse((values != 0) & (values != 1), "be 0 or 1 for this `likelihood`", cure)


def read_counts(
    counts: Any, measure: Measure, edges: Any, likelihood: Likelihood, *, may_lack_all: bool = False
) -> Gridded:
    """A user's counts."""
    values, given = as_floats(counts, "counts", booleans=True), as_edges(edges, measure)
    needed = Tiling(measure, [1 if x is None else x for x in given])
    firsts = [axes.start for axes, _ in needed.sites]
    axes = [axis for axis in range(needed.dim) if axis in needed.edges or axis in firsts]
    sizes = [needed.shape[a] if given[a] is not None or a in firsts else "any" for a in axes]
    fits = values.size and values.ndim == len(axes)
    if not fits or any(w not in ("any", n) for n, w in zip(values.shape, sizes, strict=True)):
        raise ValueError(
            f"`counts` has shape {list(values.shape)}, but needs [{', '.join(map(str, sizes))}]: "
            "an axis for each of the domain's, with one cell fewer than any `edges`, and for sites "
            "one axis with a count for each. The first index runs along the first axis, so an "
            "image needs transposing."
        )
    along = dict(zip(axes, values.shape, strict=True))
    shape = [along.get(axis, 1) if x is None else x for axis, x in enumerate(given)]
    tiling = _tiling(measure, shape, "Add up neighbouring `counts`.")
    cells, missing = tiling.cells(), np.isnan(values)
    masses = cells.spread(cells.masses).reshape(values.shape)
    values[missing] = masses[missing] = 0
    check_counts(values, likelihood)
    _refuse(
        "counts",
        values,
        (values != 0) & (masses == 0),
        "be 0 or NaN in the cells outside the `domain` and where `exposure` is 0",
        "Check the order of the axes, or set those to NaN.",
    )
    if not (may_lack_all or masses.any()):
        raise ValueError("All the `counts` within the domain are missing. Give at least one.")
    return Gridded(tiling, None, values.reshape(tiling.shape), masses.reshape(tiling.shape))
