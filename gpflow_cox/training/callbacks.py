"""Who hears of a fit's progress: a progress bar, TensorBoard and a checkpoint."""

import contextlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NamedTuple

from tqdm.auto import tqdm

from .._core.checks import PathLike
from ..models.base import CoxProcess
from .checkpoint import Checkpoint

if TYPE_CHECKING:
    from .monitor import TensorBoardLog


class Callbacks(NamedTuple):
    """
    The arguments of `fit` that concern its progress.

    :ivar hide_bar: whether to hide the progress bar. None shows it in a terminal or a notebook.
    """

    hide_bar: bool | None
    logdir: PathLike | None
    checkpoint: Checkpoint | None

    def progress_bar(self, description: str, total: int | None = None) -> tqdm:
        """Return a progress bar, to be used as a context."""
        return tqdm(desc=description, total=total, disable=self.hide_bar)

    def log(
        self, model: CoxProcess, objective_name: str
    ) -> AbstractContextManager["TensorBoardLog | None"]:
        """Return a context that gives the log for TensorBoard, or None without a `logdir`."""
        if self.logdir is None:
            return contextlib.nullcontext()
        # It is imported late, since it brings in matplotlib.
        from .monitor import TensorBoardLog

        return TensorBoardLog(model, self.logdir, objective_name)

    def after_iteration(self) -> None:
        """Write the checkpoint, if that is due."""
        if self.checkpoint is not None:
            self.checkpoint.write_if_due()

    @contextlib.contextmanager
    def final_checkpoint(self) -> Iterator[None]:
        """Write the checkpoint at the end, at Ctrl-C or at a lost worker, but not at a failure."""
        try:
            yield
        except (KeyboardInterrupt, ConnectionError):
            self._write_checkpoint()
            raise
        self._write_checkpoint()

    def _write_checkpoint(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.write()
