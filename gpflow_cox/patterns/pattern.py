"""A point pattern: checked events, with the window and exposure under which they were seen."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.checks import Array, ArrayLike, as_count, as_points
from ..domains.base import Domain, as_domain
from ..domains.cells import Cells
from ..domains.exposure import Exposure
from ..domains.measure import Measure, as_measure, wrap_into
from .per_type import PerType, Types, as_offsets, is_per_type, naming


@dataclass(frozen=True, eq=False)
class PointPattern:
    """
    The data of a model. Its constructors check them once, and they never change.

    For example:

    >>> pattern = PointPattern.from_events([0.5, 2.0, 2.5], gc.Box(0, 4), exposure=2)
    >>> pattern.events.shape, pattern.measure.mass
    ((3, 1), 8.0)

    :ivar events: the events [N, D], pooled over the observations, one type after another.
    :ivar measure: the window, weighted by the exposure that all types share.
    :ivar num_observations: how many times the window was observed.
    :ivar has_events: False if the rate's own events are unknown, as when only counts were given.
    :ivar num_remote_events: how many more events other workers hold.
    :ivar types: the names of the types, or None for a pattern without types.
    :ivar labels: the position [N] of each event's type, or None for a pattern without types.
    :ivar type_measures: each type's own measure if their exposures differ, and otherwise empty.
    """

    events: Array
    measure: Measure
    num_observations: int = 1
    has_events: bool = True
    num_remote_events: int = 0
    types: Types | None = None
    labels: Array | None = None
    type_measures: tuple[Measure, ...] = ()

    @classmethod
    def from_events(
        cls, events: ArrayLike, domain: Domain, exposure: Exposure = None, num_observations: int = 1
    ) -> "PointPattern":
        """Return the pattern of a user's arguments, or raise an error that names the bad one."""
        measure = as_measure(as_domain(domain, "domain"), exposure)
        points = measure.as_events(events)
        return cls(points, measure, as_count(num_observations, "num_observations"))

    @classmethod
    def without_events(cls, measure: Measure, num_observations: int) -> "PointPattern":
        """Return the pattern of a rate whose events are unknown."""
        nowhere = np.zeros((0, measure.domain.dim))
        num_observations = as_count(num_observations, "num_observations")
        return cls(nowhere, measure, num_observations, has_events=False)

    @classmethod
    def from_typed_events(
        cls,
        events: PerType,
        domain: Domain,
        exposure: Exposure | PerType = None,
        num_observations: int = 1,
        *,
        exposure_by_type: bool = False,
    ) -> "PointPattern":
        """
        Return the pattern of a dict or a list with the events of each type.

        :param exposure_by_type: whether a dict or a list as `exposure` has an entry for each type.
        """
        domain = as_domain(domain, "domain")
        types = Types.of(events, "events")
        if exposure_by_type:
            measures = measures_of_types(domain, exposure, types)
        else:
            measures = [as_measure(domain, exposure)] * len(types.names)
        entries = zip(types.unpack(events, "events"), measures, strict=True)
        checked = [measure.as_events(entry, name) for (name, entry), measure in entries]
        return cls.of_types(types, checked, measures, num_observations)

    @classmethod
    def of_types(
        cls,
        types: Types,
        events: Sequence[Array] | None,
        measures: Sequence[Measure],
        num_observations: int,
    ) -> "PointPattern":
        """
        Return the pattern that joins the checked events of each type.

        :param events: None if only counts are known.
        :param measures: one for each type. Types that share an exposure share the very object.
        """
        domain = measures[0].domain
        is_shared = all(measure is measures[0] for measure in measures)
        parts = events or [np.zeros((0, domain.dim))] * len(measures)
        joined = np.concatenate(parts)
        labels = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        joined.flags.writeable = False
        labels.flags.writeable = False
        return cls(
            events=joined,
            measure=measures[0] if is_shared else Measure(domain),
            num_observations=as_count(num_observations, "num_observations"),
            has_events=events is not None,
            types=types,
            labels=labels,
            type_measures=() if is_shared else tuple(measures),
        )

    @property
    def domain(self) -> Domain:
        """The window in which the events were observed."""
        return self.measure.domain

    @property
    def dim(self) -> int:
        """The number of axes, D."""
        return self.domain.dim

    @property
    def num_events(self) -> int:
        """The number of events, with those that other workers hold."""
        return len(self.events) + self.num_remote_events

    @property
    def num_types(self) -> int:
        """The number of types, P. It is 1 for a pattern without types."""
        return 1 if self.types is None else len(self.types.names)

    @property
    def event_types(self) -> Array:
        """The position [N] of each event's type, which is its column in predictions."""
        if self.labels is None:
            return np.broadcast_to(0, len(self.events))
        return self.labels

    @property
    def type_names(self) -> tuple[Hashable, ...]:
        """The keys of the user's dict, or the positions in the list. It is empty without types."""
        return () if self.types is None else self.types.names

    def type_position(self, key: Hashable, argument: str) -> int:
        """Return the position of the type that a user names in this argument."""
        assert self.types is not None
        return self.types.position(key, argument)

    def pack(self, values: Sequence[Any]) -> Any:
        """Return a value for each type in a container like the user's, or the one value alone."""
        return values[0] if self.types is None else self.types.pack(values)

    def as_offsets(self, offset: PerType | ArrayLike | None) -> Array | None:
        """Return a user's `offset` as one finite number for each type, or None if there is none."""
        assert self.types is not None
        return as_offsets(offset, self.types)

    def of_type(self, index: int) -> "PointPattern":
        """Return the pattern of the type at this position, as one without types."""
        if self.labels is None:
            return self
        start, stop = np.searchsorted(self.labels, [index, index + 1])
        return dataclasses.replace(
            self.without_types(),
            events=self.events[start:stop].copy(),
            measure=self.type_measures[index] if self.type_measures else self.measure,
        )

    def without_types(self) -> "PointPattern":
        """Return the pattern of all the events, whatever their types."""
        return dataclasses.replace(self, types=None, labels=None, type_measures=())

    def log_exposure(self) -> float:
        """Return the sum of the log exposure at the events, which their log-likelihood includes."""
        if not self.type_measures:
            return self.measure.log_exposure(self.events)
        return sum(self.of_type(index).log_exposure() for index in range(self.num_types))

    def measures_by_type(self, region: Measure) -> list[Measure | None]:
        """Return a region's measure under each type's exposure, or None where that is 0."""
        if not self.type_measures:
            return [region] * self.num_types
        return [measure.over(region.domain) for measure in self.type_measures]

    def masses_by_type(self, cells: Cells) -> Array:
        """Return the masses of cells: [C, P] if the types differ in exposure, or else [C, 1]."""
        if not self.type_measures:
            return cells.masses[:, None]
        masses = np.zeros((len(cells.masses), self.num_types))
        for index, measure in enumerate(self.measures_by_type(cells.measure)):
            if measure is not None:
                weighted = Cells(measure, cells.edges)
                masses[:, index] = weighted.spread(weighted.masses)[cells.kept]
        return masses

    def held_out(self, events: ArrayLike | PerType, region: Domain | None = None) -> "PointPattern":
        """
        Return the pattern of other events, checked, under the exposure of this one.

        :param events: [N, D], or a dict or a list of them if this pattern has types.
        :param region: where they were looked for. By default the domain.
        """
        searched = self.measure.over(region)
        if searched is None:
            raise ValueError(
                "No event can be observed in `region`: it lies outside the domain, or the exposure "
                "is 0 there. Check its units."
            )
        if self.types is None:
            return PointPattern(self._found_in(searched, events, "events"), searched)

        checked = []
        measures = self.measures_by_type(searched)
        entries = self.types.unpack(events, "events")
        for (name, entry), measure in zip(entries, measures, strict=True):
            points = self._found_in(measure or searched, entry, name)
            if measure is None and len(points):
                raise ValueError(
                    f"`{name}` has {len(points)} events, but the `exposure` of that type is 0 all "
                    "over `region`. Check both."
                )
            checked.append(points)
        joined = self.of_types(self.types, checked, [m or searched for m in measures], 1)
        return dataclasses.replace(joined, measure=searched)

    def _found_in(self, searched: Measure, events: ArrayLike | PerType, name: str) -> Array:
        """Return checked events, moved by whole periods into a region that crosses a seam."""
        points = as_points(events, self.dim, name)
        if searched.domain is not self.domain:
            points = wrap_into(points, searched.bounds, self.measure.bounds)
        return searched.as_events(points, name)


def measures_of_types(domain: Domain, exposure: Exposure | PerType, types: Types) -> list[Measure]:
    """Return each type's measure, from one `exposure` for all or a dict or a list of them."""
    if not is_per_type(exposure):
        return [as_measure(domain, exposure)] * len(types.names)
    measures = []
    for name, entry in types.unpack(exposure, "exposure"):
        with naming("exposure", name):
            measures.append(as_measure(domain, entry))
    return measures


def check_window(model_name: str, domain: Domain, exposure: Exposure, max_dim: int) -> None:
    """Refuse more axes than a model takes, and an exposure for each type of event."""
    if as_domain(domain, "domain").dim > max_dim:
        raise ValueError(
            f"`domain` has {domain.dim} axes, and {model_name} takes at most {max_dim}. Leave out "
            "the axes that matter least."
        )
    if isinstance(exposure, Mapping):
        raise TypeError(
            f"{model_name} takes one `exposure` for all events. MCPM takes one for each type."
        )
