"""The command `gpflow-cox`. TensorFlow is loaded only once the arguments and the data are sound."""

import sys
from collections.abc import Sequence

from ._arguments import parse_arguments
from ._spelling import spell_as_flags

# The errors that are reported in one line, since their messages name the cure.
_MISTAKES = FloatingPointError, ImportError, MemoryError, OSError, TypeError, ValueError


def main(arguments: Sequence[str] | None = None) -> int:
    """
    Run the command.

    :param arguments: the words after its name. By default those of this process.
    :returns: the exit status: 0, or 2 after a mistake, or 3 if the fit did not converge, or 130 if
        it was interrupted.
    """
    options = parse_arguments(sys.argv[1:] if arguments is None else arguments)
    try:
        # Imported here, so that --help does not wait for pandas.
        from ._fit import fit
        from ._predict import predict
        from ._quiet import plain_warnings

        with plain_warnings():
            return fit(options) if options.command == "fit" else predict(options)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python must not flush to it on exit.
        sys.stdout = None
        return 0
    except _MISTAKES as error:
        if options.traceback:
            raise
        # Python's own MemoryError has no message.
        message = str(error) or "The memory ran out. Use a smaller file or a larger machine."
        print(f"gpflow-cox: error: {spell_as_flags(message)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("gpflow-cox: interrupted", file=sys.stderr)
        return 130
