"""Signal files."""

from __future__ import annotations

import json
from pathlib import Path

from ..signal import Signal
from . import checkpoint
from .durable import write_atomically
from .records import SIGNAL_FORMAT, SIGNAL_VERSION, check_version, from_record, to_record


def save(signal: Signal, path: Path) -> None:
    record = {"format": SIGNAL_FORMAT, "version": SIGNAL_VERSION} | to_record(signal)
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    write_atomically(path, "{" + ",\n ".join(lines) + "}\n")


def load(path: Path) -> Signal:
    content = path.read_bytes()
    if content.startswith(checkpoint.MAGIC):
        signal = checkpoint.measured(checkpoint.parse(content, path)[1])
        if signal is None:
            raise ValueError(f"The checkpoint {path} holds no finished batch yet.")
        return signal
    try:
        record = json.loads(content)
        if record.pop("format", None) != SIGNAL_FORMAT:
            raise ValueError(f'it is JSON without "format": "{SIGNAL_FORMAT}".')
        check_version(record.pop("version", None), SIGNAL_VERSION)
        return from_record(record)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
