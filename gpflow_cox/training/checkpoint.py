"""The file in which `fit` keeps its work, and from which it goes on."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import Parameter

from ..io.files import as_existing, as_path
from ..io.saving import files as saving
from ..io.saving.registry import Registry
from ..models.base import CoxProcess

# They may differ between a model and its checkpoint. The draws come back with the chains.
_IGNORED = {"chains", "known", "unset"}
# These may too if either holds one worker's share. The pilot's figures then stand for the events.
_OF_A_SHARE = {"events", "event_types", "places", "place_of", "num_elsewhere"}
_MOST_TIME = 0.1  # The share of a fit that writing may take.


class _Different(Exception):
    """Its argument is the place."""


def _pairs(own: Any, saved: Any, place: str, catalogue: Registry) -> Iterator[Any]:
    """Each variable of a model with its saved twin. Everything else has to agree."""
    kind = catalogue.kind_of(own)
    if kind is not catalogue.kind_of(saved):
        raise _Different(place)
    if isinstance(own, Parameter):
        first, second = (
            (x.transform, x.prior, x.prior_on.value, x.trainable) for x in (own, saved)
        )
        yield from _pairs(first, second, place, catalogue)
        free = own.unconstrained_variable, saved.unconstrained_variable
        yield from _pairs(*free, place, catalogue)
        if not own.trainable:
            yield from _pairs(own.numpy(), saved.numpy(), place, catalogue)
    elif isinstance(own, tf.Variable):
        if own.shape != saved.shape:
            raise _Different(place)
        yield own, saved
    elif kind is not None:
        ours, theirs = kind.take(own), kind.take(saved)
        is_share = ours.get("num_elsewhere") or theirs.get("num_elsewhere")
        ignored = _IGNORED | _OF_A_SHARE if is_share else _IGNORED
        for name in (name for name in ours | theirs if name not in ignored):
            yield from _pairs(ours.get(name), theirs.get(name), f"{place}.{name}", catalogue)
    elif isinstance(own, Mapping) and isinstance(saved, Mapping):
        yield from _pairs(list(own.items()), list(saved.items()), place, catalogue)
    elif isinstance(own, list | tuple) and isinstance(saved, list | tuple):
        if len(own) != len(saved):
            raise _Different(place)
        for pair in zip(own, saved, strict=True):
            yield from _pairs(*pair, place, catalogue)
    elif not _agree(np.asarray(own), np.asarray(saved), exactly=place.endswith(".events")):
        raise _Different(place)


def _agree(own: Any, saved: Any, *, exactly: bool) -> bool:
    """What a model derives from its data can differ by rounding from one run to the next."""
    if exactly or own.shape != saved.shape or {own.dtype.kind, saved.dtype.kind} != {"f"}:
        return np.array_equal(own, saved)
    size = np.abs(own[np.isfinite(own)]).max(initial=0)
    return np.allclose(own, saved, 0, 1e-7 * size, equal_nan=True)


class Checkpoint:
    """
    If the file exists, the model takes its state. If not, it is written at once.

    :ivar chains: a sampler's progress, which that keeps up to date.
    """

    def __init__(self, model: CoxProcess, path: Any, seconds: float, custom: Any) -> None:
        self._model, self._path = model, as_path(path, "checkpoint")
        self._catalogue, self._seconds = Registry(custom), seconds
        self.chains: dict[str, Any] = {}
        self._due = time.monotonic() + seconds
        if self._path.exists():
            self._resume(saving.read(as_existing(path, "checkpoint"), self._catalogue))
        else:
            self.write()

    def _resume(self, saved: saving.Saved) -> None:
        try:
            pairs = list(_pairs(self._model, saved.model, "model", self._catalogue))
        except _Different as place:
            raise ValueError(
                f"`checkpoint` names {self._path}, which holds another model: they differ in "
                f"{place}. Choose another name, delete that file, or go on with its own model, "
                "from gpflow_cox.load."
            ) from None
        for variable, value in pairs:
            variable.assign(value)
        self.chains = saved.chains

    def write(self) -> None:
        began = time.monotonic()
        if self.chains and self._model.mcmc is not None:
            self._model.mcmc.store(self.chains)
        saved = saving.Saved(self._model, self.chains)
        saving.write(saved, self._path, self._catalogue, "checkpoint")
        ended = time.monotonic()
        self._due = ended + max(self._seconds, (ended - began) * (1 / _MOST_TIME - 1))

    def write_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.write()
