"""A model whose events can be shared among devices and machines."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from .._core.workers import Workers
from ..domains.measure import Measure
from .base import CoxProcess


def join_workers(strategy: Any, measure: Measure, num_observations: int) -> Workers:
    """Those of a user's `strategy`, once they are known to describe the same window."""
    if tf.distribute.has_strategy():
        raise ValueError(
            "Build the model outside strategy.scope(), and pass the strategy as `strategy`."
        )
    workers, box = Workers(strategy), measure.bounds
    window = box.lower.tolist(), box.upper.tolist(), box.periodic, f"{measure.mass:.9g}"
    workers.agree(window, "the bounds, periodic axes or size of `domain` with its `exposure`")
    workers.agree(num_observations, "`num_observations`")
    return workers


class Sharded(CoxProcess):
    """Its objective is a sum over the events, and terms that need none of them."""

    def _finish_joining(self, avoid_nodal_lines: bool) -> None:
        """The last step of building it."""
        workers, self.avoid_nodal_lines = self._workers, avoid_nodal_lines
        self._log_exposure = float(workers.total(self._measure.log_exposure(self.events)))
        if workers.count > 1:
            shapes = [np.shape(variable) for variable in self.variables]
            workers.agree((avoid_nodal_lines, shapes), "the model's options or variables")
            workers.follow_chief(self)

    def _add_up(self, term: Callable[[int, float], tf.Tensor]) -> tf.Tensor:
        if self._num_elsewhere and self._workers.count == 1:
            raise ValueError(
                f"This model holds one worker's share of the events, {len(self.events):,} of "
                f"{self._size_of_data():,}, so it can predict but has no ELBO. To train on, build "
                "the model again from all of them, and pass this one's file to `fit` as its "
                "`checkpoint`."
            )
        return self._workers.add_up(term, self)
