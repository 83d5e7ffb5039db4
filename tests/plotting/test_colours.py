import numpy as np
import pytest

from gpflow_cox.plotting.colours import ColourScale, choose_scale, palette, plain_number


def test_a_nearly_flat_map_looks_flat():
    scale = choose_scale([[9.5, 10.0], [np.nan, 10.5]])
    assert scale == ColourScale(0, 20, is_log=False)
    np.testing.assert_allclose(scale.ticks(), [0, 5, 10, 15, 20])


@pytest.mark.parametrize("peak", [1e3, 1e5])
def test_a_peak_and_its_background_both_have_colours(peak):
    scale = choose_scale(np.r_[np.ones(9000), np.full(1000, 1e-30), peak])
    empty, background, top = scale.shares([0, 1, peak])
    assert scale.is_log and empty == 0 and 0.04 < background < 0.5 and top == 1
    assert {1, 10, peak} <= set(scale.ticks())


def test_a_map_without_rates_has_a_scale():
    assert choose_scale(np.ma.array([0, 5, np.inf], mask=[0, 1, 0])) == ColourScale(0, 1, False)


def test_numbers_and_colours_as_text():
    values = [0, 0.00003, 0.1 + 0.2, 20, 12345, -1.5, 2e-12]
    expected = ["0", "0.00003", "0.3", "20", "12,300", "−1.5", "2×10⁻¹²"]
    assert [plain_number(value) for value in values] == expected
    assert palette("gray", 2) == ["#000000", "#ffffff"]
