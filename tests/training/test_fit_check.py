"""The check that ends every fit: what it finds, what it lets pass, and whether its advice works."""

import ast
import re

import gpflow
import numpy as np
import pytest
import shapely

import gpflow_cox as gc
from benchmarks.fit_check import KnownRate
from gpflow_cox.models import LGCP, LPPA, MCPM, VBPP, KroneckerLaplace
from gpflow_cox.training.fit_check import CheckResult, check_fit

LINE = gc.Box(0, 200)
SQUARE = gc.Box([0, 0], [10, 10])
ISLANDS = gc.Polygon(shapely.MultiPoint([[0, 0], [9000, 2000], [4000, 9000]]).buffer(5))
TRAPS = gc.Sites(np.argwhere(np.ones((3, 4)))) * gc.Box(0, 10)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def uniform(domain, count, rng):
    if domain is ISLANDS:
        parts = [gc.Polygon(part) for part in ISLANDS.geometry.geoms]
        return np.concatenate([uniform(part, count // 3, rng) for part in parts])
    return gc.evaluation.simulate(lambda X: count / domain.volume, domain, seed=rng)


def with_burst(rng):
    return np.r_[rng.uniform(0, 200, 200), rng.uniform(79.75, 80.25, 30)]


def cycles(count, per_cycle, rng):
    """Return events on [0, count] whose rate swings by 80% in each unit of time."""
    times = rng.uniform(0, count, 2 * count * per_cycle)
    return times[rng.uniform(0, 2, len(times)) < 1 + 0.8 * np.sin(2 * np.pi * times)]


def against_flat(events, domain, **options):
    """Return the warning, or an empty text, for the flat rate that expects so many events."""
    pattern = KnownRate(events, domain, None, **options).pattern
    level = len(events) / pattern.measure.mass / pattern.num_observations
    return warning_of(KnownRate(events, domain, lambda X: np.full(len(X), level), **options))


def warning_of(model):
    result = check_fit(model)
    assert not result.notes
    return "".join(result.warnings)


def numbers(pattern, message):
    found = re.search(pattern.replace("#", r"(-?[\d,]+(?:\.\d+)?(?:e[-+]\d+)?)"), message)
    assert found, message
    return [float(group.replace(",", "")) for group in found.groups()]


def fit_with_warning(model):
    with pytest.warns(gc.ModelWarning) as caught:
        (message,) = gc.fit(model).warnings
    assert message in [str(warning.message) for warning in caught]
    return message


def follow(message, events, domain, **options):
    """Return the fit that a warning advises. Any further warning is an error in these tests."""
    for name, value in re.findall(r"`(\w+)=([^`]+)`", message):
        options[name] = ast.literal_eval(value)
    named = re.search(r"gpflow_cox\.models\.(\w+)", message)
    model = getattr(gc.models, named[1] if named else "LGCP")(events, domain, **options)
    assert not gc.fit(model).warnings
    return model


# What it finds.


def test_a_burst_is_placed_and_counted(rng):
    events = with_burst(rng)
    message = against_flat(events, LINE.with_axes([gc.Axis("time", "s")]), num_observations=3)
    count, low, high, expected = numbers("# events at time # to # s, where it expects #", message)
    assert 79 < low < high < 81
    assert count == pytest.approx(np.sum((low < events) & (events < high)), abs=2)
    assert expected == pytest.approx(230 * (high - low) / 200, rel=0.05)


def test_dates_are_told_as_dates(rng):
    domain = LINE.with_axes([gc.Axis("date", origin="2024-01-01")])
    assert "at date 2024-03-2" in against_flat(with_burst(rng), domain)
    assert re.search(r"about [\d.]+ hours in date", against_flat(cycles(200, 20, rng), domain))


def test_cycles_in_a_part_of_a_recording_are_found_in_aggregate(rng):
    events = np.r_[rng.uniform(0, 1000, 10_000), 1000 + cycles(1000, 10, rng)]
    message = against_flat(events, gc.Box(0, 2000))
    scale, low, high = numbers("within about # in x0, mostly at x0 # to #", message)
    assert 0.1 < scale < 0.6
    assert 900 < low < 1200 and high > 1800
    observed, expected = numbers("have # neighbours each, where it expects #", message)
    assert expected == pytest.approx(10 * scale, rel=0.02) and observed > 1.05 * expected


def test_a_sample_of_very_many_events_shows_the_same(rng):
    events = cycles(30_000, 30, rng)
    message = against_flat(events, gc.Box(0, 30_000))
    scale, expected = numbers("within about # in x0.* each, where it expects #", message)
    assert scale < 1 and expected == pytest.approx(30 * scale, rel=0.02)
    assert not against_flat(rng.uniform(0, 200, len(events)), LINE)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_a_cluster_a_thousandth_of_the_window_wide(dim, rng):
    events = np.r_[rng.random((2000, dim)), rng.normal(0.3, 2.5e-4, (25, dim))]
    low, high = numbers("a peak.* at x0 # to #", against_flat(events, gc.Box([0] * dim, [1] * dim)))
    assert low - 1e-3 < 0.3 < high + 1e-3 and high - low < 0.2


@pytest.mark.parametrize("domain", [SQUARE, gc.Polygon([[0, 0], [9, 1], [3, 7]])], ids=repr)
def test_cycles_in_time_are_found_beside_a_map(domain, rng):
    places = uniform(domain, 5000, rng)
    events = np.c_[places, rng.choice(cycles(300, 30, rng), len(places), replace=False)]
    message = against_flat(events, domain * gc.Box(0, 300, periodic=[0]))
    assert numbers("within about # in x2, mostly", message)[0] < 1


def test_peaks_on_tiny_islands(rng):
    events = np.r_[uniform(ISLANDS, 300, rng), rng.normal([9001, 2001], 0.7, (100, 2))]
    x, y = numbers("x0 # to [\\d.]+, x1 # to [\\d.]+, w", against_flat(events, ISLANDS))
    assert np.hypot(x - 9001, y - 2001) < 5


def test_a_road(rng):
    x = rng.uniform(0, 10, 300)
    assert "misses structure" in against_flat(np.c_[x, 2 + x / 2], SQUARE)


def test_a_burst_at_one_site(rng):
    burst = np.c_[np.tile([2, 1], (30, 1)), rng.uniform(4, 4.05, 30)]
    message = against_flat(np.r_[uniform(TRAPS, 1000, rng), burst], TRAPS)
    assert "at the site [2.0, 1.0], x2 " in message and "same coordinates" not in message


def test_a_gap_and_its_cure(rng):
    events = rng.uniform(0, 200, 5000)
    events = events[np.abs(events - 51) > 1]
    message = against_flat(events, LINE)
    low, high = numbers("a gap: there are 0 events at x0 # to #.* `exposure` of 0", message)
    assert 50 <= low < high <= 52
    assert not against_flat(events, LINE, exposure=np.arange(100) != 25)


def test_a_heavy_address_is_named(rng):
    events = uniform(SQUARE, 2000, rng)
    for count in (80, 8000):
        address = against_flat(np.r_[events, np.tile([5.03, 6.1], (count, 1))], SQUARE)
        assert numbers("very same coordinates.* are # events", address) == [count]


def test_rounding_is_named_if_the_rate_chases_it(rng):
    events = uniform(SQUARE, 2000, rng)
    events[:, 1] = np.floor(events[:, 1]) + 0.5
    assert not against_flat(events, SQUARE)
    level = len(events) / SQUARE.volume
    ridges = KnownRate(events, SQUARE, lambda X: level * (1 - 0.8 * np.cos(2 * np.pi * X[:, 1])))
    assert "rounded to 1 in x1," in warning_of(ridges)


@pytest.mark.parametrize(
    "rate, text", [(1e29, "1e+31"), (np.inf, "no finite"), (np.nan, "no finite"), (1.0, "100")]
)
def test_an_absurd_total(rate, text, rng):
    model = KnownRate(rng.uniform(0, 10, (300, 2)), SQUARE, lambda X: np.full(len(X), rate))
    assert re.search(f"expects {re.escape(text)} .* but there are 300", warning_of(model))


# What it lets pass.


@pytest.mark.parametrize(
    "domain",
    [LINE, SQUARE, ISLANDS, TRAPS, gc.Sites([1, 2, 4]), gc.Box([0] * 4, [1] * 4)],
    ids=repr,
)
def test_the_true_rate_passes(domain, rng):
    for count in (6, 60, 6000):
        assert not against_flat(uniform(domain, count, rng), domain)


def test_no_events_pass():
    assert not warning_of(KnownRate([], LINE, lambda X: np.full(len(X), 0.005)))


def test_a_rate_or_an_exposure_that_varies_within_the_cells_passes(rng):
    events = cycles(1000, 20, rng)
    domain = gc.Box(0, 1000)
    model = KnownRate(events, domain, lambda X: 20 + 16 * np.sin(2 * np.pi * X[:, 0]))
    assert not warning_of(model)
    by_day = rng.integers(1000, size=20_000) + rng.uniform(0, 0.25, 20_000)
    assert not against_flat(by_day, domain, exposure=np.arange(4000) % 4 == 0)
    assert against_flat(by_day, domain)


def test_trifles_pass(rng):
    times = rng.uniform(0, 200, 80_000)
    ripple = times[rng.uniform(0, 1.1, len(times)) < 1 + 0.1 * np.sin(times)]
    assert not against_flat(ripple, LINE)
    assert not against_flat(np.round(times, 2), LINE)
    assert not against_flat(np.r_[times[:2000], times[:100]], LINE)


# How it behaves within a fit.


def test_a_model_of_ones_own_is_checked_and_the_users_random_numbers_are_left(rng):
    model = KnownRate(with_burst(rng), LINE, lambda X: np.full(len(X), 1.15))
    before = rng.bit_generator.state, np.random.get_state()[1].tolist()
    with pytest.warns(gc.ModelWarning, match="misses a peak"):
        assert gc.fit(model, seed=rng).warnings == check_fit(model).warnings
    assert (rng.bit_generator.state, np.random.get_state()[1].tolist()) == before


def test_a_check_that_cannot_be_made_leaves_a_note(rng):
    def no_rate(X):
        raise NotImplementedError("not yet")

    result = gc.fit(KnownRate(with_burst(rng), LINE, no_rate))
    assert result.converged and "could not be checked" in result.notes[0]


def test_the_model_is_left_as_it_was(rng):
    model = LGCP(rng.uniform(0, 200, 100), LINE, grid_shape=32)
    before = [variable.numpy() for variable in model.variables]
    assert check_fit(model) == CheckResult()
    for value, variable in zip(before, model.variables, strict=True):
        np.testing.assert_array_equal(variable.numpy(), value)


def test_the_type_with_a_misfit_is_named(rng):
    events = {"oak": rng.uniform(0, 200, 200), "ash": with_burst(rng)}
    exposure = {"oak": [1.0, 1.1], "ash": 2.0}
    message = fit_with_warning(MCPM(events, LINE, grid_shape=16, exposure=exposure))
    assert "of type 'ash' at x0" in message and "LGCP on each type alone" in message


@pytest.mark.slow
def test_types_that_are_too_small_alone_are_checked_together(rng):
    events = [np.r_[rng.uniform(0, 200, 12), rng.uniform(80, 80.2, 3)] for _ in range(12)]
    assert "of all types" in fit_with_warning(LPPA(events, LINE, num_topics=1))


@pytest.mark.slow
def test_overdispersion_is_allowed_for_but_not_a_heavy_address(rng):
    counts = rng.poisson(rng.gamma(0.5, 10, 200))
    events = np.repeat(np.arange(200), counts) + rng.random(counts.sum())
    assert against_flat(events, LINE)
    options = {"grid_shape": 200, "likelihood": gc.likelihoods.NegativeBinomial()}
    assert not gc.fit(KroneckerLaplace(events, LINE, **options)).warnings
    heavy = KroneckerLaplace(np.r_[events, np.full(500, 50.3)], LINE, **options)
    assert "the very same coordinates" in fit_with_warning(heavy)


def test_counts_with_an_absurd_total():
    kernel = gpflow.kernels.Matern12(variance=200.0, lengthscales=0.1)
    model = KroneckerLaplace.from_counts([3, np.nan, 5, 2], gc.Box(0, 4), kernel=kernel)
    assert "but there are 10" in warning_of(model)


# Its advice.


def test_the_advised_model_finds_the_burst(rng):
    events = with_burst(rng)
    model = follow(fit_with_warning(VBPP(events, LINE)), events, LINE)
    assert 30 < float(model.predict_intensity([80.0])[0, 0]) < 100


def test_the_advised_grid_finds_the_cycles(rng):
    events = cycles(200, 20, rng)
    model = follow(fit_with_warning(LGCP(events, LINE, grid_shape=64)), events, LINE)
    peaks, troughs = (model.predict_intensity(np.arange(200) + phase) for phase in (0.25, 0.75))
    # The true swing is 32, and the prior shrinks it.
    assert np.mean(peaks - troughs) > 16


@pytest.mark.slow
def test_the_advised_grid_finds_a_cluster_on_a_map(rng):
    events = np.r_[uniform(SQUARE, 300, rng), rng.normal([3, 6], 0.15, (100, 2))]
    model = follow(fit_with_warning(LGCP(events, SQUARE, grid_shape=8)), events, SQUARE)
    core = gc.Box([2.7, 5.7], [3.3, 6.3])
    assert float(model.expected_count(core)[0]) == pytest.approx(92, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("Model, options", [(KroneckerLaplace, {}), (LGCP, {"ties": "keep"})])
def test_the_advice_on_rounding_gives_the_rate_beneath(Model, options, rng):
    events = np.round(uniform(SQUARE, 1000, rng))
    message = fit_with_warning(Model(events, SQUARE, grid_shape=30, **options))
    rates = follow(message, events, SQUARE, grid_shape=30).predict_intensity([[5, 5], [5.5, 5.5]])
    np.testing.assert_allclose(rates, 10, rtol=0.25)


@pytest.mark.slow
def test_the_advice_on_addresses_spreads_their_peaks(rng):
    addresses = uniform(SQUARE, 30, rng)
    events = np.r_[uniform(SQUARE, 1000, rng), addresses.repeat(10, axis=0)]
    message = fit_with_warning(LGCP(events, SQUARE, ties="keep"))
    # An address stands for a thousandth of the square, so its ten events add at most 100 there.
    assert np.mean(follow(message, events, SQUARE).predict_intensity(addresses)) < 110
