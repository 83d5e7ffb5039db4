import numpy as np
import pytest

from gpflow_cox import Box


def test_geometry():
    box = Box([0, -1], [4, 1])
    assert (box.dim, box.volume) == (2, 8)
    assert box.contains([[0, 1], [2, 0], [4.001, 0]]).tolist() == [True, True, False]
    assert Box(0, 3) == Box([0.0], np.array([3]))


def test_product_keeps_the_periodic_axes():
    product = Box([0, 0], [2, 3]) * Box([0], [24], periodic=[0])
    assert product == Box([0, 0, 0], [2, 3, 24], periodic=[2]) != Box([0, 0, 0], [2, 3, 24])
    assert len({product, eval(repr(product))}) == 1


def test_is_a_value():
    lower = np.zeros(1)
    box = Box(lower, [1])
    lower[0] = box.lower[0] = 0.5
    assert box.volume == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [1, 1]), "empty on axis 1"),
        (([2, 0], [1, 1]), "inverted on axis 0"),
        (([0, 0], [1]), "`lower` has 2 entries and `upper` has 1"),
        (([], []), "`lower` must hold"),
        (([0], [np.inf]), "`upper` must hold"),
        (([np.nan], [1]), "`lower` must hold"),
        (([0, 0], [1, 1], [2]), "`periodic` must list indices"),
        (([0, 0], [1, 1], [False, True]), "`periodic` must list indices"),
    ],
)
def test_bad_boxes(arguments, message):
    with pytest.raises(ValueError, match=message):
        Box(*arguments)
