"""The package's warning and exceptions."""

from __future__ import annotations

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class QMEGSWarning(UserWarning):
    """A result needs care: the message says why, and what to change."""


def warn(message: str) -> None:
    """Issue a `QMEGSWarning` that points at the caller's own line."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, QMEGSWarning, stacklevel=level)
