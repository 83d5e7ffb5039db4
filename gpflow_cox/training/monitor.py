"""TensorBoard logs of a fit, through `gpflow.monitor`. Internal: pass `logdir` to `fit`."""

import os
from typing import Any

import tensorflow as tf
from gpflow.monitor import (
    ImageToTensorBoard,
    ModelToTensorBoard,
    Monitor,
    MonitorTaskGroup,
    ScalarToTensorBoard,
    ToTensorBoard,
)

from ..models import CoxProcess
from ..plotting import plot_intensity


class TensorBoardLog:
    """Writes a model's objective, hyperparameters and rate. Leaving its context closes the file."""

    def __init__(self, model: CoxProcess, logdir: str | os.PathLike[str], objective: str) -> None:
        self._folder = folder = os.fspath(logdir)
        try:
            os.makedirs(folder, exist_ok=True)
        except OSError as error:
            raise type(error)(f"`logdir` must be a folder that can be written: {error}") from error
        self._shared = folder in ToTensorBoard.writers

        def draw(figure: Any, _: Any) -> None:
            figure.clear()  # GPflow clears the axes alone, and colour bars would pile up.
            if model.has_rate:
                plot_intensity(model, ax=figure.add_subplot())

        evaluate = tf.function(getattr(model, objective), autograph=False)
        tasks = [
            ScalarToTensorBoard(folder, evaluate, objective),
            ModelToTensorBoard(folder, model, max_size=model.domain.dim),
        ]
        self.scalars = Monitor(MonitorTaskGroup(tasks))
        self.picture = ImageToTensorBoard(
            folder, draw, "intensity", fig_kw={"layout": "constrained"}
        )

    def __enter__(self) -> "TensorBoardLog":
        return self

    def __exit__(self, *_: object) -> None:
        if not self._shared:
            ToTensorBoard.writers.pop(self._folder).close()
