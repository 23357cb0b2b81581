"""The command line. It imports the engine only once a command runs, so that help is quick."""

import sys
from collections.abc import Sequence

__all__ = ["main"]

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status.

    >>> main(["--version"])
    sqlsurvey ...
    0
    """
    try:
        from sqlsurvey.cli.application import run  # here, since Ctrl-C may come while it loads

        status = run(list(sys.argv[1:] if arguments is None else arguments))
    except KeyboardInterrupt:
        status = _INTERRUPTED
    if status == _INTERRUPTED:
        print("Interrupted.", file=sys.stderr)
    return status
