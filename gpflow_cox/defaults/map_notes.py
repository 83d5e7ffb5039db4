"""What `LGCP` has made of its events, in words."""

from collections.abc import Iterable

import numpy as np
from gpflow.likelihoods import Likelihood, Poisson

from .._core.checks import Array
from ..domains.wording import place, place_on_earth
from ..likelihoods.counts import is_for_counts
from ..patterns.heaps import Heaps, as_keys
from ..patterns.pattern import PointPattern
from ..patterns.ties import Ties
from .map_counts import MapCounts


def notes_on_map(
    pattern: PointPattern, ties: Ties, counts: MapCounts, likelihood: Likelihood
) -> tuple[str, ...]:
    """Return a sentence or two on each of the ties, the heaps, the gaps and the patches."""
    notes = list(ties.notes)
    if ties.heaps is not None and is_for_counts(likelihood):
        notes.append(_note_on_heaps(pattern, ties.heaps, is_kept=isinstance(likelihood, Poisson)))
    if counts.whole.grid.is_closed_up:
        notes.append(
            "Most of the window's bounding box was not observed. The grid skips those gaps, and "
            "the kernel takes them to be shorter than they are."
        )
    if counts.patches:
        centres = [(patch.bounds.lower + patch.bounds.upper) / 2 for patch in counts.patches]
        places = "; ".join(_in_words(pattern, centre, range(pattern.dim)) for centre in centres)
        notes.append(f"Tight clusters have a finer grid and a kernel of their own, at {places}.")
    return tuple(notes)


def _in_words(pattern: PointPattern, point: Array, axes: Iterable[int]) -> str:
    """Return the coordinates of a point [D] on some axes, in brackets."""
    axes = list(axes)
    is_projected = pattern.domain.axes[0].projection and axes == [0, 1]
    if is_projected:
        return f"({place_on_earth(pattern.domain, point[:2])})"
    return f"({', '.join(place(pattern.domain.axes[axis], point[axis]) for axis in axes)})"


def _note_on_heaps(pattern: PointPattern, heaps: Heaps, *, is_kept: bool) -> str:
    """Return a note on the heaps, which the rate either keeps as peaks or leaves out."""
    axes, count, is_excess = heaps
    excess = pattern.events[is_excess]
    _, rows, counts = np.unique(as_keys(excess[:, axes]), return_index=True, return_counts=True)
    busiest = _in_words(pattern, excess[rows[counts.argmax()]], axes)
    where = busiest if count == 1 else f"{count:,} single places, such as {busiest},"
    fate = "They are a narrow peak there, apart from the smooth rate."
    if not is_kept:
        fate = "The negative binomial leaves them out of the rate, and the Poisson would keep them."
    return f"{len(excess):,} events at {where} are far more than the places nearby have. {fate}"
