import datetime

import numpy as np
import pytest

import gpflow_cox as gc
from gpflow_cox.domains.wording import per_unit, place


def test_axes_follow_a_product_and_leave_the_domain_equal():
    square, hours = gc.Box([0, 0], [1, 1]), gc.Box(0, 24, periodic=[0])
    named = square.with_axes([gc.Axis("east", "km"), gc.Axis("north", "km")])
    assert named == square and hash(named) == hash(square) and square.axes[0].name == "x0"
    assert [axis.name for axis in (hours * named).axes] == ["x0", "east", "north"]
    assert per_unit(named * hours.with_axes(gc.Axis("t", cycle="day"))) == "per km² per hour"
    assert per_unit(gc.Sites([[0, 1], [2, 3]]) * hours) == "per site per unit"


def test_dates_and_back():
    axis = gc.Axis("when", origin=datetime.date(2024, 10, 26), timezone="Europe/Berlin")
    days = axis.from_dates(["2024-10-26 12:00", "2024-10-28 00:00"])
    np.testing.assert_allclose(days, [0.5, 49 / 24])
    assert [place(axis, day) for day in days] == ["2024-10-26 12:00", "2024-10-28"]
    assert axis.from_dates("2024-10-26T10:00Z") == 0.5
    assert place(gc.Axis("when", cycle="week"), 5.75) == "Sat 18:00"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gc.Box(0, 1).with_axes(["x", "y"]), "`axes`"),
        (lambda: gc.Axis("t", origin="soon"), "`origin`"),
        (lambda: gc.Axis("t", "s", cycle="day"), "`unit`"),
        (lambda: gc.Axis("t", cycle="day").from_dates([3.0]), "`dates`"),
        (lambda: gc.Axis("t").from_dates("2024-01-01"), "plain numbers"),
        (lambda: gc.LocalProjection(0, 100), "`latitude`"),
        (lambda: gc.LocalProjection(0, 0).to_kilometres([[0, 95]]), "`points`"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(ValueError, match=words):
        call()
