"""The rule that integrates a rate which is tilted within the cells of a grid."""

from .._core.checks import Array
from .cells import Cells
from .grid import Grid
from .measure import Measure
from .moments import PiecewiseLagrangeBasis


def tilted_rule(grid: Grid, measure: Measure) -> tuple[Array, Array]:
    """Return points [Q, D] and weights [Q] that integrate a tilted rate exactly."""
    edges = grid.edges_over(measure.bounds)
    uneven_axes = measure.uneven_axes()
    kept = Cells(measure, edges).kept
    bases: list[PiecewiseLagrangeBasis | None] = [None] * grid.dim
    for axis, axis_edges in enumerate(edges):
        if axis_edges is not None:
            order = 2 if axis in uneven_axes else 1
            bases[axis] = PiecewiseLagrangeBasis(axis_edges, order)
            kept = kept.repeat(order, axis)
    nodes = [None if basis is None else basis.nodes for basis in bases]
    return measure.lattice_points(nodes, kept), measure.weights(bases)[kept]
