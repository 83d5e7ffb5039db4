"""The command `gpflow-cox`. TensorFlow is loaded only once the arguments and the data are sound."""

import sys
from collections.abc import Sequence

from ._arguments import as_flags, parsed
from ._quiet import plain_messages

_MISTAKES = FloatingPointError, MemoryError, OSError, TypeError, ValueError


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0, or 2 after a mistake, or 3 if the fit did not converge."""
    options = parsed(sys.argv[1:] if arguments is None else arguments)
    try:
        with plain_messages():
            from . import _commands

            return getattr(_commands, options.command)(options)
    except BrokenPipeError:
        sys.stdout = None
        return 0
    except _MISTAKES as error:
        if options.traceback:
            raise
        print(f"gpflow-cox: error: {as_flags(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("gpflow-cox: interrupted", file=sys.stderr)
        return 130
