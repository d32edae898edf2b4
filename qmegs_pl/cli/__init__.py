"""The qmegs command."""

import io
import sys
import warnings
from collections.abc import Sequence

from ._arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = parser().parse_args(argv)
    # The library loads only now, so that --help and mistyped options answer at once.
    from ..errors import MeasurementError, QMEGSWarning
    from . import _commands, _jobs

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", QMEGSWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            home = _jobs if options.command in ("status", "cancel") else _commands
            getattr(home, options.command)(options)
        except KeyboardInterrupt as error:
            _say("interrupted", " ".join(getattr(error, "__notes__", ["Stopped by Ctrl-C."])))
            return 130
        except BrokenPipeError:
            return 1
        except (
            ValueError,
            TypeError,
            OSError,
            ImportError,
            MemoryError,
            MeasurementError,
        ) as error:
            named = isinstance(error, OSError) and error.filename
            cause = f"{error.filename}: {error.strerror}." if named else str(error)  # type: ignore[union-attr]
            _say("error", " ".join([cause, *getattr(error, "__notes__", [])]))
            return 1 if isinstance(error, MeasurementError) else 2
    return 0


def _say(kind: str, message: object) -> None:
    print(f"qmegs: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
