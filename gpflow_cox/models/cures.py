"""What to do about a misfit that the check of a fit has found."""

import math

import numpy as np

from .._core.checks import Array
from .base import CoxProcess
from .lgcp import LGCP

# A finer grid than this takes minutes and gigabytes, so it is not advised.
_MAX_ADVISED_CELLS = 2**20
# The cells are not to blame for a misfit that is so many of them wide.
_RESOLVED_WIDTH = 4

_CHECK_THE_PRIOR = (
    "The cells are fine enough for that. Leave out any `kernel` or `mean_function` of your own, or "
    "let it be trained, and give an `exposure` of 0 wherever nothing could be observed."
)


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
    present = np.array(model.grid_shape)
    # Two cells span the detail, which is never fewer than twice as many as there are.
    wanted = 2 * model.domain.bounds.extent / widths * max(cells_wide, 1)
    shape = np.maximum(np.round(wanted), present).astype(int).tolist()
    if math.prod(shape) > _MAX_ADVISED_CELLS:
        return "No grid over the whole window can be that fine. Fit a small window there alone."
    return f"Pass `grid_shape={shape[0] if len(shape) == 1 else shape}`."
