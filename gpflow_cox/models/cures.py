"""What to do about a misfit that the check of a fit has found."""

import numpy as np

from .._core.checks import Array
from .base import CoxProcess
from .lgcp import LGCP

# A finer grid than this takes minutes and gigabytes, so it is not advised.
_MAX_ADVISED_CELLS = 2**20
# So many cells take seconds.
_CHEAP_CELLS = 2**16
# The cells are not to blame for a misfit that is so many of them wide.
_RESOLVED_WIDTH = 4

_CHECK_THE_PRIOR = (
    "The cells are fine enough for that. Leave out any `kernel` or `mean_function` of your own."
)
FOR_A_GAP = "But if nothing could be observed there, give it an `exposure` of 0."


def _use_lgcp(model: CoxProcess) -> str:
    alone = "" if model.pattern.types is None else " on each type alone"
    return f"Use gpflow_cox.models.LGCP{alone}"


def cure_for_total(model: CoxProcess) -> str:
    """Return what to do about an expected total that is far off."""
    if isinstance(model, LGCP):
        return "Leave out any `kernel`, `mean_function` or `grid_shape` of your own."
    return f"{_use_lgcp(model)}."


def cure_for_ties(model: CoxProcess) -> str:
    """Return what to do about repeated coordinates."""
    if isinstance(model, LGCP):
        return 'If each stands for an area or an interval around it, pass `ties="spread"`.'
    return f"{_use_lgcp(model)}, which allows for rounding and repeated addresses."


def cure_for_detail(model: CoxProcess, widths: Array, cells_wide: float) -> str:
    """
    Return what to do about detail that the rate lacks.

    :param widths: the size [D] of that detail, which is infinite on the axes where there is none.
    :param cells_wide: the same, in the cells that resolve the model's rate.
    """
    if not isinstance(model, LGCP):
        return f"{_use_lgcp(model)}, whose resolution follows the events."
    if cells_wide >= _RESOLVED_WIDTH or np.isinf(widths).all():
        return _CHECK_THE_PRIOR
    extent = model.domain.bounds.extent
    # Two cells span the detail, or four if that is cheap. They are at most half the present size.
    shape = np.maximum(2 * max(cells_wide, 1) * extent / widths, model.grid_shape)
    is_finer = np.isfinite(widths)
    doubled = np.where(is_finer, 2 * shape, shape)
    if shape.prod() <= _MAX_ADVISED_CELLS:
        return f"Pass {_as_argument(doubled if doubled.prod() <= _CHEAP_CELLS else shape)}."
    shares = np.where(is_finer, (_CHEAP_CELLS / shape.prod()) ** (1 / is_finer.sum()), 1)
    size = " by ".join(f"{length:.3g}" for length in extent * shares)
    return (
        f"No grid over the whole window can be that fine. For that detail, fit a part of about "
        f"{size} alone, with {_as_argument(shape * shares)}."
    )


def _as_argument(shape: Array) -> str:
    """Return about these numbers of cells [D] as a user would pass them."""
    sizes = np.maximum(np.round(shape), 1).astype(int).tolist()
    return f"`grid_shape={sizes[0] if len(sizes) == 1 else sizes}`"
