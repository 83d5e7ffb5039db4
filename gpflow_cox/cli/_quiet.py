"""Keeping the terminal for what a user needs to read."""

import contextlib
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator

from tqdm import tqdm

from .._core.warnings import ConvergenceWarning, DataWarning, ModelWarning
from ._spelling import spell_as_flags

_STDERR = 2


@contextlib.contextmanager
def plain_warnings(hold_back: tuple[type[str], ...] = ()) -> Iterator[list[str]]:
    """
    Show this package's warnings as single lines, and no others.

    :param hold_back: the classes of the messages not to show.
    :returns: a list that collects those messages.
    """
    held_back: list[str] = []

    def show(warning: Warning, *_: object) -> None:
        if isinstance(warning.args[0], hold_back):
            held_back.append(str(warning))
            return
        tqdm.write(f"warning: {spell_as_flags(str(warning))}", file=sys.stderr)

    # A character that the terminal lacks must not end the program.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for category in ConvergenceWarning, DataWarning, ModelWarning:
            warnings.simplefilter("default", category)
        warnings.showwarning = show  # type: ignore[assignment]
        yield held_back


def load_tensorflow() -> None:
    """
    Start TensorFlow in silence.

    It writes notes as it starts, past Python and before it reads its own level for logging, so the
    process's standard error is redirected until it has run a first function.
    """
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    sys.stderr.flush()
    terminal = os.dup(_STDERR)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), _STDERR)
        try:
            import tensorflow as tf

            tf.function(lambda: tf.ones(1) + 1, autograph=False)()
        finally:
            os.dup2(terminal, _STDERR)
            os.close(terminal)
    for name in ("tensorflow", "absl", "matplotlib"):
        logging.getLogger(name).setLevel(logging.ERROR)
