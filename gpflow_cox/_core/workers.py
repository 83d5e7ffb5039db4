"""
The processes and devices among which a model's events are shared.

Every process runs the same program on the same variables. Only sums pass between them, so each of
these methods has to be called by all processes, in the same order.
"""

import contextlib
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .checks import Array

_SAMPLE_SIZE = 250_000
_FEWEST_TO_COMPARE = 10  # Events. Smaller shares can be equal by chance.
_STRATEGIES = (
    tf.distribute.MirroredStrategy,
    tf.distribute.MultiWorkerMirroredStrategy,
    tf.distribute.OneDeviceStrategy,
)
_LOST = (
    tf.errors.AbortedError,
    tf.errors.CancelledError,
    tf.errors.DeadlineExceededError,
    tf.errors.UnavailableError,
)


def _fingerprint(data: bytes) -> float:
    return float(int.from_bytes(hashlib.sha256(data).digest()[:6], "big"))


def _flat(tensors: Sequence[tf.Tensor]) -> tf.Tensor:
    return tf.concat([tf.reshape(tensor, [-1]) for tensor in tensors], 0)


class Workers:
    """
    :param strategy: a user's argument. With None there is one process, and nothing is sent.
    :ivar index: of this process among the `count` of them. The first is the chief.
    :ivar devices: those of this process.
    """

    def __init__(self, strategy: Any = None) -> None:
        self._strategy, self.index, self.count = strategy, 0, 1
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
        replicas = strategy.experimental_local_results(self._for_each(lambda replica: replica))
        self.index = replicas[0] // len(self.devices)
        self.count = strategy.num_replicas_in_sync // len(self.devices)

    def __deepcopy__(self, _: Any) -> "Workers":
        return self

    def __reduce__(self) -> Any:
        # A strategy belongs to its process.
        return Workers, ()

    def _for_each(self, function: Callable[[int], Any]) -> Any:
        return self._strategy.experimental_distribute_values_from_function(
            lambda context: function(context.replica_id_in_sync_group)
        )

    @contextlib.contextmanager
    def watching(self, cure: str = "Start all of them again.") -> Iterator[None]:
        """Turn TensorFlow's errors for a lost process into one that says so."""
        try:
            yield
        except _LOST as error:
            if self.count == 1:
                raise
            raise ConnectionError(
                f"One of the {self.count} workers of `strategy` has stopped or cannot be reached; "
                f"its own output may say why. {cure}"
            ) from error

    def parts(self, length: int) -> list[slice]:
        """The rows of this process's share that go to each of its devices."""
        ends = np.linspace(0, length, len(self.devices) + 1).round().astype(int).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    def total(self, values: Any) -> Any:
        """The sum over the processes of a number or an array."""
        if self.count == 1:
            return values
        own, first = np.asarray(values, np.float64), self.index * len(self.devices)
        each = self._for_each(lambda replica: tf.constant(own * (replica == first), tf.float64))
        with self.watching():
            return self._strategy.reduce("SUM", each, axis=None).numpy()[()]

    def _from_each(self, value: float) -> Array:
        return self.total(np.where(np.arange(self.count) == self.index, value, 0.0))

    def sample(self, rows: Array) -> Array:
        """The rows of all processes, or a random sample of them if they are many."""
        if self.count == 1:
            return rows
        sizes = self._from_each(len(rows))
        sizes = np.round(sizes * min(_SAMPLE_SIZE / max(sizes.sum(), 1), 1)).astype(int)
        chosen = np.random.default_rng(self.index).choice(len(rows), sizes[self.index], False)
        joined, start = np.zeros((sizes.sum(), rows.shape[1])), sizes[: self.index].sum()
        joined[start : start + len(chosen)] = rows[chosen]
        return self.total(joined) if len(joined) else joined

    def agree(self, value: Any, what: str) -> None:
        """Refuse to go on unless the value's text is the same in every process."""
        if self.count > 1 and np.ptp(self._from_each(_fingerprint(repr(value).encode()))):
            raise ValueError(
                f"The workers of `strategy` differ in {what}; this one has {value!r}. Run the same "
                "program on all of them, with only the events differing."
            )

    def count_elsewhere(self, events: Array) -> int:
        """The number of the other processes' events, which must not be these again."""
        if self.count == 1:
            return 0
        sizes, marks = self._from_each(len(events)), self._from_each(_fingerprint(events.tobytes()))
        if len(set(marks := marks[sizes >= _FEWEST_TO_COMPARE])) < len(marks):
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
        own = _flat(variables).numpy()
        values = self.total(own if self.index == 0 else np.zeros_like(own))
        ends = np.cumsum([variable.shape.num_elements() for variable in variables])
        for variable, value in zip(variables, np.split(values, ends[:-1]), strict=True):
            variable.assign(value.reshape(variable.shape))

    def add_up(self, term: Callable[[int, float], tf.Tensor], model: tf.Module) -> tf.Tensor:
        """
        The sum of a scalar over all devices, with its gradient in the model's trainable variables.

        Each device finds its own gradient, so one all-reduce carries both.

        :param term: takes a device's position in `devices`, and its weight for whatever all of
            them compute alike.
        """
        if self._strategy is None:
            return term(0, 1.0)
        variables, strategy = model.trainable_variables, self._strategy

        @tf.autograph.experimental.do_not_convert
        def on_device(part: int) -> tf.Tensor:
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(variables)
                value = term(part, 1 / strategy.num_replicas_in_sync)
            gradients = tape.gradient(value, variables, unconnected_gradients="zero")
            return tf.stop_gradient(_flat([value, *gradients]))

        with self.watching():
            parts = self._for_each(lambda replica: replica % len(self.devices))
            sums = strategy.reduce("SUM", strategy.run(on_device, (parts,)), axis=None)
        # This is zero, and has the sum's gradient.
        point = _flat([tf.ones([], sums.dtype), *variables])
        return sums[0] + tf.reduce_sum(tf.stop_gradient(sums) * (point - tf.stop_gradient(point)))


ALONE = Workers()
