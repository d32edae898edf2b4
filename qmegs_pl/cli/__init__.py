"""The qmegs command."""

import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from ..errors import MeasurementError, QMEGSWarning
from ._arguments import parser
from ._mistakes import first_mistake


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    if mistake := first_mistake(options):
        _say("error", mistake)
        return 2
    # The library loads only now, so that --help and mistakes are answered at once.
    is_about_jobs = options.command in ("status", "cancel")
    home = import_module("._jobs" if is_about_jobs else "._commands", __name__)
    with warnings.catch_warnings():
        warnings.simplefilter("always", QMEGSWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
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
