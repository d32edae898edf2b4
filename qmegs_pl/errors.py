"""The package's warning and exceptions."""

import sys
import warnings
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE = str(Path(__file__).parent)


class QMEGSWarning(UserWarning):
    """A result needs care: the message says why, and what to change."""


class LimitError(ValueError):
    """A round was refused because it would pass a limit of the device or of this package."""


class BudgetError(LimitError):
    """A run was refused because it would exceed its `Budget`."""


class CheckpointError(ValueError):
    """A checkpoint is another experiment's, in use or damaged. The file is left untouched."""


class MeasurementError(RuntimeError):
    """A device or an executor failed during a run.

    Attributes:
        signal: The `Signal` measured before the failure, or None if there is none.
    """

    def __init__(self, message: str, signal: Any = None) -> None:
        super().__init__(message)
        self.signal = signal

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.args[0], self.signal)


def warn(message: str) -> None:
    """Issue a `QMEGSWarning` that points at the caller's own line."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level += 1
        frame = frame.f_back
    warnings.warn(message, QMEGSWarning, stacklevel=level)
