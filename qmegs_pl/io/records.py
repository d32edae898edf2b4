"""A Signal as JSON data, which signal files and checkpoints share."""

from dataclasses import fields
from typing import Any

import numpy as np

from ..signal import Signal, count_states

SIGNAL_FORMAT = "qmegs_pl.signal"
#: Signals and checkpoints share their versions.
VERSION = 5


def to_record(signal: Signal) -> dict[str, object]:
    """The fields, the short ones first. JSON keeps every digit of a float."""
    values = {field.name: getattr(signal, field.name) for field in fields(signal)}
    for name in ("bras", "kets") if count_states(signal) == 1 else ():
        del values[name]
    if not signal.truncation.any():
        del values["truncation"]
    columns = {name: v.tolist() for name, v in values.items() if isinstance(v, np.ndarray)}
    return {name: v for name, v in values.items() if name not in columns} | columns


def from_record(record: dict[str, Any]) -> Signal:
    known = {field.name for field in fields(Signal)}
    if missing := [name for name in ("times", "phases", "shots", "means") if name not in record]:
        raise ValueError(f"the signal lacks {', '.join(missing)}.")
    if unknown := sorted(set(record) - known):
        raise ValueError(f"the signal has unknown fields: {', '.join(unknown)}.")
    return Signal(**record)


def check_version(version: object, latest: int) -> None:
    if type(version) is not int or not 1 <= version <= latest:
        raise ValueError(
            f"it has format version {version!r}, and this qmegs_pl reads versions up to {latest}. "
            "Upgrade qmegs_pl."
        )
