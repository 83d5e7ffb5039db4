"""
The processes and devices among which a model's events are shared.

Every process runs the same program on the same variables. Only sums pass between them, so each of
these methods has to be called by all processes, in the same order.
"""

import contextlib
import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import tensorflow as tf

from .checks import Array
from .graphs import no_autograph

_Summand = TypeVar("_Summand", float, Array)

# The most rows that `Workers.sample` gathers.
_MAX_SAMPLE_SIZE = 250_000
# Shares with fewer events than this can be equal by chance.
_MIN_EVENTS_TO_COMPARE = 10
_STRATEGIES = (
    tf.distribute.MirroredStrategy,
    tf.distribute.MultiWorkerMirroredStrategy,
    tf.distribute.OneDeviceStrategy,
)
_LOST_WORKER_ERRORS = (
    tf.errors.AbortedError,
    tf.errors.CancelledError,
    tf.errors.DeadlineExceededError,
    tf.errors.UnavailableError,
)


def _fingerprint(data: bytes) -> float:
    """Return a hash of 48 bits, which a float64 holds exactly."""
    return float(int.from_bytes(hashlib.sha256(data).digest()[:6], "big"))


def _flatten(tensors: Sequence[tf.Tensor]) -> tf.Tensor:
    """Return all the entries of the tensors as one vector."""
    return tf.concat([tf.reshape(tensor, [-1]) for tensor in tensors], 0)


class Workers:
    """
    The processes of a `tf.distribute` strategy, as one of them sees them.

    :param strategy: a user's argument. With None there is one process, and nothing is sent.
    :ivar count: the number of processes.
    :ivar index: the position of this process among them. The first is the chief.
    :ivar devices: the names of this process's devices.
    """

    def __init__(self, strategy: tf.distribute.Strategy | None = None) -> None:
        self._strategy: tf.distribute.Strategy = strategy
        self.index = 0
        self.count = 1
        self.devices: tuple[str, ...] = ("",)
        if strategy is None:
            return
        if not isinstance(strategy, _STRATEGIES):
            raise TypeError(
                "`strategy` must be a tf.distribute.MirroredStrategy for the devices of one "
                "machine, a MultiWorkerMirroredStrategy for several machines, or None; got "
                f"{strategy!r}."
            )
        self.devices = tuple(strategy.extended.worker_devices)
        replicas = strategy.experimental_local_results(self._per_replica(lambda replica: replica))
        self.index = replicas[0] // len(self.devices)
        self.count = strategy.num_replicas_in_sync // len(self.devices)

    def __deepcopy__(self, memo: object) -> "Workers":
        return self

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A strategy belongs to its process.
        return Workers, ()

    def _per_replica(self, function: Callable[[int], object]) -> tf.distribute.DistributedValues:
        """Return a value for each device, from its number among those of all processes."""
        return self._strategy.experimental_distribute_values_from_function(
            lambda context: function(context.replica_id_in_sync_group)
        )

    @contextlib.contextmanager
    def watching(self, cure: str = "Start all of them again.") -> Iterator[None]:
        """Turn TensorFlow's errors for a lost process into one that says so."""
        try:
            yield
        except _LOST_WORKER_ERRORS as error:
            if self.count == 1:
                raise
            raise ConnectionError(
                f"One of the {self.count} workers of `strategy` has stopped or cannot be reached; "
                f"its own output may say why. {cure}"
            ) from error

    def parts(self, length: int) -> list[slice]:
        """Return the slices of `length` rows that go to each device of this process."""
        ends = np.linspace(0, length, len(self.devices) + 1).round().astype(int).tolist()
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    def total(self, values: _Summand) -> _Summand:
        """Return the sum over the processes of a number or an array."""
        if self.count == 1:
            return values
        # The strategy sums over devices, so only the first of each process contributes.
        first = self.index * len(self.devices)
        summand = np.asarray(values, np.float64)
        summands = self._per_replica(
            lambda replica: tf.constant(summand if replica == first else np.zeros_like(summand))
        )
        with self.watching():
            return self._strategy.reduce("SUM", summands, axis=None).numpy()[()]

    def _gather(self, value: float) -> Array:
        """Return the number that each process gave, [count]."""
        return self.total(np.where(np.arange(self.count) == self.index, value, 0.0))

    def sample(self, rows: Array) -> Array:
        """Return the rows [N, D] of all processes, or a random sample of them if they are many."""
        if self.count == 1:
            return rows
        sizes = self._gather(len(rows))
        fraction = min(_MAX_SAMPLE_SIZE / max(sizes.sum(), 1), 1)
        sizes = np.round(sizes * fraction).astype(int)
        rng = np.random.default_rng(self.index)
        chosen = rng.choice(len(rows), sizes[self.index], replace=False)
        joined = np.zeros((sizes.sum(), rows.shape[1]))
        start = sizes[: self.index].sum()
        joined[start : start + len(chosen)] = rows[chosen]
        return self.total(joined) if len(joined) else joined

    def agree(self, value: object, what: str) -> None:
        """Refuse to go on unless the value's text is the same in every process."""
        if self.count > 1 and np.ptp(self._gather(_fingerprint(repr(value).encode()))):
            raise ValueError(
                f"The workers of `strategy` differ in {what}; this one has {value!r}. Run the same "
                "program on all of them, with only the events differing."
            )

    def count_elsewhere(self, events: Array) -> int:
        """Return the number of the other processes' events. Refuse two shares that are equal."""
        if self.count == 1:
            return 0
        sizes = self._gather(len(events))
        fingerprints = self._gather(_fingerprint(events.tobytes()))[sizes >= _MIN_EVENTS_TO_COMPARE]
        if len(set(fingerprints)) < len(fingerprints):
            raise ValueError(
                "Two workers of `strategy` have the same `events`, which would be counted twice. "
                f"Give each only its share, such as events[index::{self.count}]."
            )
        return int(sizes.sum()) - len(events)

    def follow_chief(self, module: tf.Module) -> None:
        """Give a module's variables the chief's values. Machines can round differently."""
        if self.count == 1:
            return
        variables = module.variables
        values = _flatten(variables).numpy()
        values = self.total(values if self.index == 0 else np.zeros_like(values))
        ends = np.cumsum([variable.shape.num_elements() for variable in variables])
        for variable, value in zip(variables, np.split(values, ends[:-1]), strict=True):
            variable.assign(value.reshape(variable.shape))

    def add_up(self, term: Callable[[int, float], tf.Tensor], model: tf.Module) -> tf.Tensor:
        """
        Return the sum of a scalar over all devices, differentiable in the trainable variables.

        Each device finds its own gradient, so one all-reduce carries both.

        :param term: takes a device's position in `devices`, and its weight for whatever all of
            them compute alike.
        """
        if self._strategy is None:
            return term(0, 1.0)
        variables = model.trainable_variables
        strategy = self._strategy

        @no_autograph
        def on_device(part: int) -> tf.Tensor:
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(variables)
                value = term(part, 1 / strategy.num_replicas_in_sync)
            gradients = tape.gradient(value, variables, unconnected_gradients="zero")
            return tf.stop_gradient(_flatten([value, *gradients]))

        with self.watching():
            parts = self._per_replica(lambda replica: replica % len(self.devices))
            sums = strategy.reduce("SUM", strategy.run(on_device, (parts,)), axis=None)
        # The second term is zero, and has the sum's gradient.
        point = _flatten([tf.ones([], sums.dtype), *variables])
        return sums[0] + tf.reduce_sum(tf.stop_gradient(sums) * (point - tf.stop_gradient(point)))


# The workers of a model without a strategy.
ALONE = Workers()
