"""Keeping the terminal for what a user needs to read."""

import contextlib
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

from .._core.warnings import ConvergenceWarning, DataWarning, ModelWarning
from ._arguments import as_flags


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Show this package's warnings as single lines, and no others."""

    def show(message: Any, *_: Any) -> None:
        text = as_flags(str(message))
        aside = " Names in backticks are for use from Python." * ("`" in text)
        print(f"warning: {text}{aside}", file=sys.stderr)

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for category in ConvergenceWarning, DataWarning, ModelWarning:
            warnings.simplefilter("default", category)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def load_tensorflow() -> None:
    """It writes notes as it starts, past Python and before it reads its own level for logging."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    sys.stderr.flush()
    terminal = os.dup(2)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), 2)
        try:
            import tensorflow as tf

            tf.function(lambda: tf.ones(1) + 1, autograph=False)()
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)
    for name in ("tensorflow", "absl", "matplotlib"):
        logging.getLogger(name).setLevel(logging.ERROR)
