"""What was found, whether the fit is sound, and how to read it, in plain words."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..training.fitting import FitResult
from . import words
from .charts import Chart
from .subject import RATES, Subject
from .tables import describe_point

# How the note of `check_fit` starts if that failed.
_CHECK_FAILED = "The rate could not be checked"
# Totals agree if they are within so many deviations of a Poisson count, or else within this share.
_MAX_DEVIATIONS = 3
_MAX_TOTAL_ERROR = 0.05
# A rate whose peak is below this multiple of the average has no highest place worth naming.
_MIN_PEAK_RATIO = 1.2
# An average below this is easier to grasp as the area for each event.
_RARE = 0.1
# The lower end of such an interval is exceeded nine times in ten.
_HIGH_LEVEL = 0.8


class Check(NamedTuple):
    """One question about the fit, with its answer."""

    status: Literal["passed", "failed", "unknown"]
    question: str
    answer: str


def findings(subject: Subject, totals: Sequence[Chart]) -> list[str]:
    """Return a few sentences on what was found. `totals` are the charts along the later axes."""
    sentences = [_overview(subject), _peak(subject), *_hot_spots(subject)]
    for chart in totals:
        sentences.append(f"{chart.title}, the busiest stretch is {chart.readings[chart.peak]}.")
    if len(subject.type_names) > 1:
        commonest = subject.shown_types[0]
        share = subject.observed[commonest] / max(subject.observed.sum(), 1)
        sentences.append(
            f"The commonest of the {len(subject.type_names):,} types is "
            f"“{subject.type_names[commonest]}”, with {words.percent(share)} of the events."
        )
    return sentences


def _overview(subject: Subject) -> str:
    """Return how many events there are, where and when."""
    domain = subject.domain
    box = domain.bounds
    text = f"The data hold {words.plural(subject.observed.sum(), 'event')}"
    has_area = domain.crs is not None and subject.area_unit in ("km²", "m²")
    if has_area:
        area = subject.shown_area(subject.outline.area)
        text += f" in a study area of {words.number(area)} {subject.area_unit}"
    for index, axis in enumerate(domain.axes):
        if axis.origin or (domain.dim == 1 and not axis.cycle):
            text += f", from {words.interval_on(axis, box.lower[index], box.upper[index])}"
    text += f". On average that is {words.number(subject.average)} events {subject.unit.text}"
    if has_area and domain.dim == 2 and not subject.has_exposure and 0 < subject.average < _RARE:
        area = (subject.unit.square_km or 1) / subject.average
        text += f", or one for every {words.number(area)} {subject.area_unit}"
    return f"{text}."


def _peak(subject: Subject) -> str:
    """Return where the rate is highest, summed over any types and averaged over later axes."""
    grid = subject.grid
    rates = grid["rate"].sum("type", skipna=False).mean(subject.later_dims).to_numpy()
    rates = np.nan_to_num(rates, posinf=math.inf)
    index = np.unravel_index(rates.argmax(), rates.shape)
    ratio = rates[index] / subject.average if subject.average else 0
    if ratio < _MIN_PEAK_RATIO:
        return "The estimated rate is nowhere much above that average."
    if subject.domain.dim == 1:
        where = subject.step_labels(0)[index[0]]
    else:
        point = np.array([subject.centres(0)[index[1]], subject.centres(1)[index[0]]])
        where = describe_point(subject, point)
    amount = f"about {words.number(rates[index])} events {subject.unit.text}"
    if not (subject.type_names or subject.later_dims):
        low, high = (words.number(grid[name].to_numpy()[0][index]) for name in RATES[1:])
        amount += f" (likely range {low} to {high})"
    return f"The rate is highest around {where}: {amount}, or {_multiple(ratio)} the average."


def _hot_spots(subject: Subject) -> Iterator[str]:
    """Yield a sentence on the hot spots, if they were looked for."""
    spots = subject.hot_spots
    if spots is None:
        return
    surely = "very probably" if subject.level >= _HIGH_LEVEL else "probably"
    meaning = f"the rate is {surely} above {threshold_words(subject)}"
    if spots.empty:
        yield f"No hot spot was found: there is no place where {meaning}."
        return
    text = f"The analysis finds {words.plural(len(spots), 'hot spot')}, where {meaning}."
    if subject.later_dims:
        text += " A place is counted again for each step of the map's slider."
    elif subject.domain.dim == 2 and not subject.type_names:
        area = words.percent(spots["area"].sum() / subject.outline.area)
        events = words.percent(spots["expected"].sum() / subject.expected.sum())
        subject_words = "It has" if len(spots) == 1 else "Together they have"
        text += f" {subject_words} {area} of the area and about {events} of the events."
    yield text


def threshold_words(subject: Subject) -> str:
    """Return the threshold of the hot spots, and how it compares with the average."""
    averages = subject.average * subject.expected / max(subject.observed.sum(), 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        multiples = {_multiple(ratio) for ratio in subject.thresholds / averages}
    if np.ptp(subject.thresholds):
        amount = f"{multiples.pop()} the average" if len(multiples) == 1 else "the threshold"
        return f"{amount} for its type of event"
    text = f"{words.number(subject.thresholds[0])} events {subject.unit.text}"
    return text if subject.type_names else f"{text} ({multiples.pop()} the average)"


def _multiple(ratio: float) -> str:
    """Return a ratio to two digits, such as "twice" or "3.5 times"."""
    rounded = float(f"{ratio:.2g}")
    return "twice" if rounded == 2 else f"{words.number(rounded)} times"


def checks(subject: Subject, result: FitResult, warnings: Sequence[str]) -> list[Check]:
    """Return the checks of the fit."""
    question = "Did the calculation settle on an answer?"
    if result.converged:
        settled = Check("passed", question, "Yes, the fit converged.")
    else:
        settled = Check("failed", question, "No, the fit did not converge.")

    observed = subject.observed.sum()
    expected = subject.expected.sum()
    tolerance = max(_MAX_DEVIATIONS * math.sqrt(observed), _MAX_TOTAL_ERROR * observed)
    agrees = abs(expected - observed) <= tolerance
    total = Check(
        "passed" if agrees else "failed",
        "Does the estimate add up to what was recorded?",
        f"{'Yes' if agrees else 'No'}. It comes to {words.count(expected)} events, and "
        f"{observed:,} were recorded.",
    )

    question = "Does the estimate follow the pattern of the events?"
    if warnings or result.warnings:
        pattern = Check("failed", question, "Not in every respect: the fit gave a warning.")
    elif any(note.startswith(_CHECK_FAILED) for note in result.notes):
        pattern = Check("unknown", question, "Unknown. This check could not be run.")
    elif not result.converged:
        answer = "Unknown. For an unfinished fit this check is not run, or says little."
        pattern = Check("unknown", question, answer)
    else:
        answer = "Yes. A search at many scales found no cluster or gap that it clearly misses."
        pattern = Check("passed", question, answer)
    return [settled, total, pattern]
