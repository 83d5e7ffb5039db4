"""The check with which every fit ends: do the events look like a draw from the fitted rate?"""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.arrays import row_slices
from .._core.checks import Array
from .._core.graphs import restoring
from ..domains.base import Domain
from ..domains.cells import Cells
from ..likelihoods.counts import dispersion_of
from ..models import cures
from ..models.base import CoxProcess
from ..patterns.ties import find_ties
from ..posteriors.base import RateEstimate
from .misfit_wording import describe, describe_total
from .misfits import Misfit, MisfitSearch
from .residuals import Residuals

# Of more events a random sample is checked. It shows whatever is large enough to matter.
_MAX_EVENTS = 2**16
# The most cells in which the rate is evaluated, unless it has a grid, and the most rates at a time.
_MAX_CELLS = 2**14
_MAX_RATES = 2**22
# With fewer events than this only their total is checked.
_MIN_EVENTS = 9
# An expected total is wrong if it is off by so many deviations and also by this share.
_MAX_DEVIATIONS = 5.0
_MAX_TOTAL_ERROR = 0.2
# A sum over cells that is within this share of the number of events needs no closer look.
_SUM_TOLERANCE = 0.02
# Most counts may be missing, so their total shows only a rate that is this many times too high.
_ABSURD_RATIO = 1e4
# On a larger grid of counts the posterior can cost more than the fit, and may never be asked for.
_MAX_CELLS_OF_COUNTS = 2**16


class CheckResult(NamedTuple):
    """At most one warning of a misfit, and a note if the check could not be made."""

    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class _Sample:
    """
    Some or all of the events of all workers.

    :ivar labels: the type [n] of each of the events [n, D].
    :ivar totals: how many events of each type there are in all, [P].
    """

    events: Array
    labels: Array
    totals: Array


@dataclass(frozen=True, eq=False)
class _Subject:
    """
    One type of event, or all together, with the rate that was fitted to it.

    :ivar whose: what follows the word "events" in a sentence about these.
    :ivar estimate: its `integrate` gives expected counts, which add up to those of these events.
    :ivar events: a sample [n, D] of the `observed` events, where the rate has `expected`.
    :ivar in_cells: the rate [C] at the centres of the `cells`.
    :ivar at_events: the rate at the events, [n].
    """

    whose: str
    estimate: RateEstimate
    events: Array
    observed: float
    expected: float
    cells: Cells
    in_cells: Array
    at_events: Array


def check_fit(model: CoxProcess) -> CheckResult:
    """
    Compare a model's events with its rate, and return what to tell its user.

    All workers have to call it, and get the same answer. The model is left as it was.
    """
    if not model.has_rate:
        return CheckResult()
    find_flaws = _flaws_against_events if model.pattern.has_events else _flaws_against_counts
    try:
        # A grid model's predictions move its last mode. Their own warnings can wait for a user's.
        with restoring(model.variables), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return CheckResult(warnings=tuple(find_flaws(model)))
    except ConnectionError:
        raise
    except FloatingPointError:
        text = describe_total(model.num_data, math.nan, "")
        return CheckResult(warnings=(f"{text} {cures.cure_for_total(model)}",))
    except Exception as error:
        # The fit may have taken hours, and is no worse for a check that cannot be made.
        reason = f"{type(error).__name__}: {error}"
        return CheckResult(notes=(f"The rate could not be checked against the events ({reason}).",))


def _draw_sample(model: CoxProcess) -> _Sample:
    """Return the events as the model places them, thinned at random if they are many."""
    pattern = model.pattern
    workers = model.workers
    rng = np.random.default_rng(workers.index)
    share = min(_MAX_EVENTS / max(pattern.num_events, 1), 1)
    totals = np.zeros(pattern.num_types)
    rows = [np.zeros((0, pattern.dim + 1))]
    for index in range(pattern.num_types):
        is_plain = pattern.types is None
        for chunk in model.located_events() if is_plain else [pattern.of_type(index).events]:
            totals[index] += len(chunk)
            chosen = rng.choice(len(chunk), rng.binomial(len(chunk), share), replace=False)
            rows.append(np.c_[chunk[np.sort(chosen)], np.full(len(chosen), index)])
    joined = workers.sample(np.concatenate(rows))
    return _Sample(joined[:, :-1], joined[:, -1].astype(int), workers.total(totals))


def _subjects(model: CoxProcess, sample: _Sample) -> Iterator[_Subject]:
    """Yield each type of event, and then all together if they share an exposure."""
    pattern = model.pattern
    chunk_size = _MAX_RATES // pattern.num_types
    cells = model.integration_cells(pattern.measure, min(_MAX_CELLS, chunk_size))
    # A sampled model visits all its draws at each call, so the points go in together.
    points = np.r_[cells.centres, sample.events]
    chunks = [model.predict_intensity(points[rows]) for rows in row_slices(len(points), chunk_size)]
    in_cells, at_events = np.split(np.concatenate(chunks), [len(cells.masses)])
    expected = pattern.num_observations * np.sum(pattern.masses_by_type(cells) * in_cells, axis=0)
    # Its integral would visit them again, so there the cells' sum serves if it is about right.
    if model.mcmc is None or not np.allclose(expected, sample.totals, rtol=_SUM_TOLERANCE, atol=3):
        expected = pattern.num_observations * model.integrate(pattern.measure).numpy()

    for index, estimate in enumerate(model.by_type()):
        is_own = sample.labels == index
        own_cells = cells
        rates = in_cells[:, index]
        if pattern.type_measures:
            own_cells = Cells(pattern.type_measures[index], cells.edges)
            rates = cells.spread(rates)[own_cells.kept]
        yield _Subject(
            whose=f" of type {pattern.type_names[index]!r}" if pattern.type_names else "",
            estimate=estimate,
            events=sample.events[is_own],
            observed=sample.totals[index],
            expected=expected[index],
            cells=own_cells,
            in_cells=rates,
            at_events=at_events[is_own, index],
        )
    if pattern.num_types > 1 and not pattern.type_measures:
        yield _Subject(
            whose=" of all types",
            estimate=model,
            events=sample.events,
            observed=sample.totals.sum(),
            expected=expected.sum(),
            cells=cells,
            in_cells=in_cells.sum(axis=1),
            at_events=at_events.sum(axis=1),
        )


def _flaws_against_counts(model: CoxProcess) -> list[str]:
    """Return a warning if a model of counts of one type expects an absurd total."""
    is_large = np.prod(model.rate_resolution(), dtype=float) > _MAX_CELLS_OF_COUNTS
    if is_large or model.pattern.types is not None or not model.num_data:
        return []
    expected = model.num_observations * float(model.expected_count()[0])
    if expected < _ABSURD_RATIO * model.num_data:
        return []
    return [f"{describe_total(model.num_data, expected, '')} {cures.cure_for_total(model)}"]


def _flaws_against_events(model: CoxProcess) -> list[str]:
    """Return a warning of a wrong total, or else of the worst misfit, or none."""
    dispersion = dispersion_of(model.likelihood)
    found = []
    subjects = list(_subjects(model, _draw_sample(model)))
    for subject in subjects:
        if _has_wrong_total(subject, dispersion):
            text = describe_total(subject.observed, subject.expected, subject.whose)
            return [f"{text} {cures.cure_for_total(model)}"]
        misfit = _find_misfit(subject, dispersion, len(subjects))
        if misfit is None:
            continue
        # Rounding is no fault of a rate that suits the events once they are spread over the steps.
        is_rounded = misfit.is_tied and misfit.steps.any()
        if not is_rounded or _find_misfit(
            _spread(subject, misfit.steps), dispersion, len(subjects)
        ):
            found.append((misfit, subject))
    if not found:
        return []

    # A type's own misfit says more than that of all types together.
    of_types = [pair for pair in found if pair[1].estimate is not model]
    misfit, subject = max(of_types or found, key=lambda pair: pair[0].nats)
    sentences = [describe(misfit, model.domain, subject.whose)]
    if len(of_types) > 1:
        sentences.append(f"The rates of {len(of_types)} types have such misfits.")
    return [" ".join([*sentences, _cure(model, misfit)])]


def _spread(subject: _Subject, steps: Array) -> _Subject:
    """Return the subject with its events spread over these rounding steps [D], or 0 for none."""
    ties = find_ties(subject.events, subject.cells.measure, "auto", steps.tolist())
    events = np.concatenate(list(ties.spread()))
    rates = np.sum(subject.estimate.predict_intensity(events), axis=1)
    return dataclasses.replace(subject, events=events, at_events=rates)


def _has_wrong_total(subject: _Subject, dispersion: float) -> bool:
    """Return whether the rate is not finite, or expects far more or fewer events than there are."""
    means = subject.in_cells * subject.cells.masses
    if not np.isfinite([subject.expected, means.sum(), subject.at_events.sum()]).all():
        return True
    # A few events say little, and the prior then has its say.
    variance = subject.observed + _MAX_DEVIATIONS
    if dispersion:
        variance += dispersion * np.sum((subject.observed * means / means.sum()) ** 2)
    allowed = max(_MAX_DEVIATIONS * math.sqrt(variance), _MAX_TOTAL_ERROR * subject.observed)
    return bool(abs(subject.expected - subject.observed) > allowed)


def _find_misfit(subject: _Subject, dispersion: float, num_subjects: int) -> Misfit | None:
    """Return the worst misfit in the shape of the rate, given its total."""
    num_events = len(subject.events)
    if num_events < _MIN_EVENTS or not subject.expected > 0:
        return None
    measure = subject.cells.measure
    num_observations = subject.estimate.num_observations
    factor = num_observations * num_events / subject.expected

    def integrate(region: Domain) -> float:
        within = measure.over(region)
        return 0.0 if within is None else factor * float(np.sum(subject.estimate.integrate(within)))

    residuals = Residuals(
        subject.events,
        subject.cells,
        factor * subject.in_cells,
        factor * subject.at_events,
        dispersion,
        np.random.default_rng(0),
    )
    return MisfitSearch(residuals, integrate, num_events / subject.observed, num_subjects).worst()


def _cure(model: CoxProcess, misfit: Misfit) -> str:
    """Return what to do about a misfit."""
    if misfit.is_tied:
        return cures.cure_for_ties(model)
    axes = sorted(set(misfit.axes) - set(model.pattern.measure.site_axes()))
    widths = np.full(model.pattern.dim, np.inf)
    widths[axes] = misfit.region.bounds.extent[axes]
    cure = cures.cure_for_detail(model, widths, 2.0**misfit.level)
    return f"{cure} {cures.FOR_A_GAP}" if misfit.is_gap else cure
