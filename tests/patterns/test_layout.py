import subprocess
import sys

import pytest
import shapely

from gpflow_cox.domains import Box, Polygon, Sites
from gpflow_cox.patterns.layout import axis_groups, likely_aspects

STRIP = Polygon(shapely.box(0, 0, 20, 2))


@pytest.mark.parametrize(
    "domain, groups",
    [
        (Box(0, 1), [[0]]),
        (Box([0, 0], [1, 1]), [[0, 1]]),
        (Box([0, 0], [1, 1], periodic=[1]), [[0], [1]]),
        (Box([0] * 3, [1] * 3), [[0, 1], [2]]),
        (Box([0] * 4, [1] * 4, periodic=[0]), [[0], [1, 2], [3]]),
        (Box(0, 1) * STRIP, [[0], [1, 2]]),
        (STRIP * Box([0, 0], [1, 1]), [[0, 1], [2], [3]]),
        (Sites([[0, 0, 0], [1, 2, 3]]) * Box(0, 1), [[0, 1, 2], [3]]),
    ],
)
def test_axis_groups(domain, groups):
    assert axis_groups(domain) == groups


def test_only_a_long_box_is_taken_to_have_unlike_units():
    assert likely_aspects(Box([0, 0], [4, 2]), [0, 1]) == [1, 2]
    assert likely_aspects(Box([0, 0], [20, 2]), [0, 1]) == [10, 1]
    assert likely_aspects(Box([0, 0], [2, 20]), [0, 1]) == [0.1, 1]
    assert likely_aspects(Box(0, 1) * STRIP, [1, 2]) == [1, 10]


def test_patterns_load_no_tensorflow():
    code = "import sys, gpflow_cox.patterns.ties; sys.exit('tensorflow' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
