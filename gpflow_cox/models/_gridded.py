"""Events or counts as the observations of a grid, checked."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import tensorflow as tf
from gpflow.functions import Function
from gpflow.kernels import Kernel
from gpflow.likelihoods import Bernoulli, Gaussian, Likelihood, Poisson, ScalarLikelihood

from .._core.checks import Array, as_floats, capacity_in_floats, counts_per_axis, require_memory
from ..defaults.grid import Scales, default_shape, pair_scales, start_spectra
from ..domains.grid import Grid, as_edges
from ..domains.measure import Measure
from ..likelihoods.counts import CellLikelihood, is_for_counts

_NUMBERS_PER_DENSE_CELL = 19
_NUMBERS_PER_CIRCULANT_CELL = 550
LOWER_GRID_SHAPE = "Lower `grid_shape`, or give fewer `edges`: {} cells would fit."
_MERGE_COUNTS = "Add up neighbouring `counts`: {} cells would fit."

# Says from a grid's shape whether the prior on it is applied by FFT, which takes more memory.
UsesFFT: TypeAlias = Callable[[Sequence[int]], bool]


class Counts(NamedTuple):
    """What `from_counts` passes to the constructor in the place of events."""

    values: Any


class Gridded(NamedTuple):
    """
    :ivar events: [N, D], or None if only counts are known.
    :ivar values: the observations on the whole grid, with 0 where there is none.
    :ivar masses: the cells' volumes times their exposure, with 0 where nothing was observed.
    """

    grid: Grid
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

    def scales(self, likelihood: Likelihood, variance: float) -> Scales:
        """Return rough scales of f. Only counts show them, so others keep a typical `variance`."""
        if is_for_counts(likelihood):
            return pair_scales(self.grid, self.values, self.masses)
        return Scales(variance, 0.2 * self.grid.measure.bounds.extent)

    def start_spectra(self, kernel: Kernel, likelihood: Likelihood, scales: Scales) -> None:
        """Initialise the spectral mixtures of a user's kernel that lack values."""
        counts = is_for_counts(likelihood)
        masses = self.masses if counts else 1.0 * (self.masses > 0)
        start_spectra(kernel, self.grid, self.values, masses, scales.variance, counts=counts)

    def observations(self, likelihood: Likelihood, repeats: int) -> CellLikelihood:
        observed = self.masses.ravel() > 0
        offset: Any = 0.0
        if is_for_counts(likelihood):
            offset = np.log(repeats * np.where(observed, self.masses.ravel(), self.masses.max()))
            offset = offset[0] if np.ptp(offset) < 1e-12 else offset
        # Of GPflow's own likelihoods, only one that holds a function reads the locations.
        reads_x = not type(likelihood).__module__.startswith("gpflow") or any(
            isinstance(part, Function) for part in likelihood.submodules
        )
        return CellLikelihood(
            likelihood,
            tf.constant(self.values.ravel()),
            tf.constant(offset, tf.float64),
            None if observed.all() else tf.constant(observed),
            tf.constant(self.grid.centres() if reads_x else np.zeros((len(observed), 0))),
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


def checked_tiling(
    measure: Measure, shape: Sequence[Any], uses_fft: UsesFFT | None, cure: str
) -> Grid:
    """
    Return the grid, unless a model on it would not fit in memory.

    :param shape: for each axis, the number of equal cells, or their edges.
    :param cure: a sentence that ends with the shape that would fit, at its "{}".
    """
    sizes = [len(x) - 1 if np.ndim(x) else int(x) for x in shape]
    sites = Grid(measure, [1] * len(shape))
    free = list(sites.edges)
    sizes = [size if axis in free else sites.shape[axis] for axis, size in enumerate(sizes)]
    is_circulant = uses_fft is not None and uses_fft(sizes)
    numbers_per_cell = _NUMBERS_PER_CIRCULANT_CELL if is_circulant else _NUMBERS_PER_DENSE_CELL
    most = 0.8 * capacity_in_floats() / numbers_per_cell
    fitting = list(sizes)
    while math.prod(fitting) > most and any(fitting[axis] > 1 for axis in free):
        fitting = [max(n * 19 // 20, 1) if axis in free else n for axis, n in enumerate(fitting)]
    needed = numbers_per_cell * math.prod(map(float, sizes))
    require_memory(needed, f"A grid of {sizes} cells", cure.format(fitting))
    return Grid(measure, shape)


def given_shape(grid_shape: Any, given: Sequence[Array | None]) -> list[Any]:
    """Return for each axis the edges that are given, or else a user's `grid_shape`, checked."""
    sizes = counts_per_axis(grid_shape, len(given), "grid_shape")
    return [size if edges is None else edges for size, edges in zip(sizes, given, strict=True)]


def bin_events(
    events: Any,
    measure: Measure,
    grid_shape: Any,
    edges: Any,
    most: float = math.inf,
    uses_fft: UsesFFT | None = None,
) -> Gridded:
    """The counts of a user's events, by default in no more than about the `most` cells."""
    events, given = measure.as_events(events), as_edges(edges, measure)
    if grid_shape is None:
        shape = default_shape(events, measure, given, most)
    else:
        shape = given_shape(grid_shape, given)
    grid = checked_tiling(measure, shape, uses_fft, LOWER_GRID_SHAPE)
    return Gridded(grid, events, *grid.histogram([events]))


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
    counts: Any,
    measure: Measure,
    edges: Any,
    likelihood: Likelihood,
    uses_fft: UsesFFT | None = None,
    *,
    may_lack_all: bool = False,
) -> Gridded:
    """A user's counts."""
    values, given = as_floats(counts, "counts", booleans=True), as_edges(edges, measure)
    needed = Grid(measure, [1 if x is None else x for x in given])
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
    grid = checked_tiling(measure, shape, uses_fft, _MERGE_COUNTS)
    cells, missing = grid.cells(), np.isnan(values)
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
    return Gridded(grid, None, values.reshape(grid.shape), masses.reshape(grid.shape))
