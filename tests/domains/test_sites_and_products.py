import numpy as np
import pytest

import gpflow_cox as gc
from tests.reference import HOLED

SITES = gc.Sites([[0, 5], [1, 5], [4, 5]])


def test_sites_hold_their_locations_alone():
    X = [[1, 5], [1 + 1e-12, 5], [1.001, 5], [1, 5.001]]
    assert SITES.contains(X).tolist() == [True, True, False, False]
    assert (SITES.volume, SITES.dim, gc.Sites([3, 1, 2]).dim) == (3, 2, 1)
    assert gc.Sites([[7, 7]]).bounds.contains([[7, 7]]).all()


@pytest.mark.parametrize(
    ("locations", "message"),
    [([], "empty"), ([1, 2, 1], "Rows 0 and 2.*same place"), ([[0, np.nan]], "NaN")],
)
def test_bad_locations_are_refused(locations, message):
    with pytest.raises(ValueError, match=message):
        gc.Sites(locations)


def test_a_product_has_the_axes_of_its_factors_in_order():
    domain = gc.Box(0, 7) * HOLED * gc.Box(0, 24, periodic=[0])
    assert domain.bounds == gc.Box([0, 0, 0, 0], [7, 10, 10, 24], periodic=[3])
    assert domain.volume == pytest.approx(7 * 55.5 * 24)
    X = [[1, 3, 3, 12], [1, 8, 8, 12], [1, 3, 3, 25]]
    assert domain.contains(X).tolist() == [True, False, False]


def test_the_grouping_of_a_product_does_not_matter():
    a, b = gc.Box(0, 1), gc.Box(2, 3)
    assert (SITES * a) * b == SITES * (a * b) != a * SITES * b
    assert (SITES * a * b).factors == (SITES, gc.Box([0, 2], [1, 3]))
    with pytest.raises(TypeError):
        SITES * 2
