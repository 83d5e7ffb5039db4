"""TensorBoard logs of a fit, through `gpflow.monitor`. Internal: pass `logdir` to `fit`."""

import os

import tensorflow as tf
from gpflow.monitor import (
    ImageToTensorBoard,
    ModelToTensorBoard,
    Monitor,
    MonitorTaskGroup,
    ScalarToTensorBoard,
    ToTensorBoard,
)
from matplotlib.figure import Figure

from .._core.checks import PathLike
from ..models import CoxProcess
from ..plotting import plot_intensity


class TensorBoardLog:
    """
    A log of a model's objective, hyperparameters and rate. Leaving its context closes the file.

    :param objective: the name of the model's method whose value is logged.
    :ivar scalars: writes the objective and the hyperparameters, when called with a step's number.
    :ivar picture: likewise writes a plot of the rate.
    """

    def __init__(self, model: CoxProcess, logdir: PathLike, objective: str) -> None:
        folder = os.fspath(logdir)
        self._folder = folder
        try:
            os.makedirs(folder, exist_ok=True)
        except OSError as error:
            raise type(error)(f"`logdir` must be a folder that can be written: {error}") from error
        # A writer that was open before belongs to the user, and is left open.
        self._is_shared = folder in ToTensorBoard.writers

        def draw(figure: Figure, _: object) -> None:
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
        if not self._is_shared:
            ToTensorBoard.writers.pop(self._folder).close()
