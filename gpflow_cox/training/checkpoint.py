"""The file in which `fit` keeps its work, and from which it goes on."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import Parameter

from .._core.checks import Array, PathLike
from ..io.files import as_existing, as_path
from ..io.saving import files
from ..io.saving.registry import Registry
from ..io.saving.values import place_of_field
from ..models.base import CoxProcess
from ..samplers.chains import Progress

# These fields may differ between a model and its checkpoint. The draws come back with the chains.
_IGNORED_FIELDS = {"draws", "residuals", "unset"}
# These may too if either holds one worker's share. The pilot's figures then stand for the events.
_FIELDS_OF_A_SHARE = {"events", "labels", "num_remote_events"}
# What a model derives from its data can differ by rounding from one run to the next.
_MAX_RELATIVE_ERROR = 1e-7
# The share of a fit's time that writing may take.
_MAX_TIME_SHARE = 0.1


class Checkpoint:
    """
    A model's checkpoint. If the file exists, the model takes its state. If not, it is written.

    :param seconds: the least time between two writes.
    :param custom: the user's own classes and functions, as for `save`.
    :ivar progress: where a sampler stands, which the sampler keeps up to date.
    """

    def __init__(
        self, model: CoxProcess, path: PathLike, seconds: float, custom: Mapping[str, Any] | None
    ) -> None:
        self.progress: Progress = {}
        self._model = model
        self._path = as_path(path, "checkpoint")
        self._registry = Registry(custom)
        self._seconds = seconds
        self._due = time.monotonic() + seconds
        if self._path.exists():
            self._resume(files.read(as_existing(path, "checkpoint"), self._registry))
        else:
            self.write()

    def write(self) -> None:
        """Write the model, with the draws that a sampler has made so far."""
        began = time.monotonic()
        if self.progress and self._model.mcmc is not None:
            self._model.mcmc.store(self.progress)
        saved = files.Saved(self._model, self.progress)
        files.write(saved, self._path, self._registry, "checkpoint")
        ended = time.monotonic()
        self._due = ended + max(self._seconds, (ended - began) * (1 / _MAX_TIME_SHARE - 1))

    def write_if_due(self) -> None:
        """Write the model if enough time has passed since the last write."""
        if time.monotonic() >= self._due:
            self.write()

    def _resume(self, saved: files.Saved) -> None:
        try:
            pairs = list(_pair_variables(self._model, saved.model, "model", self._registry))
        except _Different as place:
            raise ValueError(
                f"`checkpoint` names {self._path}, which holds another model: they differ in "
                f"{place}. Choose another name, delete that file, or go on with its own model, "
                "from gpflow_cox.load."
            ) from None
        for variable, value in pairs:
            variable.assign(value)
        self.progress = saved.progress


class _Different(Exception):
    """A model is not the one in its checkpoint. The argument says where they differ."""


def _pair_variables(
    ours: Any, saved: Any, place: str, registry: Registry
) -> Iterator[tuple[tf.Variable, tf.Variable]]:
    """Yield each variable below a value with its saved twin. All else in their records agrees."""
    record = registry.record_of(ours)
    if record is not registry.record_of(saved):
        raise _Different(place)
    if isinstance(ours, tf.Variable):
        if not saved.shape.is_subtype_of(ours.shape):
            raise _Different(place)
        yield ours, saved
    elif isinstance(ours, Parameter):
        yield from _pair_variables(_parts_of(ours), _parts_of(saved), place, registry)
    elif record is not None:
        our_fields = record.take(ours)
        saved_fields = record.take(saved)
        ignored = _IGNORED_FIELDS
        if our_fields.get("num_remote_events") or saved_fields.get("num_remote_events"):
            ignored = ignored | _FIELDS_OF_A_SHARE
        for name in our_fields | saved_fields:
            if name not in ignored:
                pair = our_fields.get(name), saved_fields.get(name)
                yield from _pair_variables(*pair, place_of_field(place, name), registry)
    elif isinstance(ours, Mapping) and isinstance(saved, Mapping):
        yield from _pair_variables(list(ours.items()), list(saved.items()), place, registry)
    elif isinstance(ours, list | tuple) and isinstance(saved, list | tuple):
        if len(ours) != len(saved):
            raise _Different(place)
        for pair in zip(ours, saved, strict=True):
            yield from _pair_variables(*pair, place, registry)
    elif not _agree(np.asarray(ours), np.asarray(saved), exactly=place.endswith(".events")):
        raise _Different(place)


def _parts_of(parameter: Parameter) -> list[Any]:
    """Return a parameter's variable, with all that has to agree: its value too, if it is fixed."""
    return [
        parameter.transform,
        parameter.prior,
        parameter.prior_on.value,
        parameter.trainable,
        parameter.unconstrained_variable,
        None if parameter.trainable else parameter.numpy(),
    ]


def _agree(ours: Array, saved: Array, *, exactly: bool) -> bool:
    """Return whether two arrays are equal, or if they are floats, equal but for rounding."""
    if exactly or ours.shape != saved.shape or {ours.dtype.kind, saved.dtype.kind} != {"f"}:
        return np.array_equal(ours, saved)
    size = np.abs(ours[np.isfinite(ours)]).max(initial=0)
    return np.allclose(ours, saved, rtol=0, atol=_MAX_RELATIVE_ERROR * size, equal_nan=True)
