"""Signal files: JSON, tables and checkpoints."""

import json
from pathlib import Path

from ..signal import Signal
from . import checkpoint, signal_table, text
from .durable import write_atomically
from .records import SIGNAL_FORMAT, VERSION, check_version, from_record, to_record

# Above the largest file that `save` can write, at about 80 bytes a row.
_MAX_BYTES = 2**30
_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def save(signal: Signal, path: Path) -> None:
    if delimiter := _DELIMITERS.get(path.suffix.lower()):
        return write_atomically(path, signal_table.to_text(signal, delimiter))
    record = {"format": SIGNAL_FORMAT, "version": VERSION} | to_record(signal)
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    write_atomically(path, "{" + ",\n ".join(lines) + "}\n")


def load(path: Path) -> Signal:
    with text.reading(path):
        content = text.read_bytes(path, _MAX_BYTES)
        if content.startswith(checkpoint.MAGIC):
            if (signal := checkpoint.signal_in(content, path)) is None:
                raise ValueError("the checkpoint holds no finished batch yet.")
            return signal
        decoded = text.decode(content)
        if not decoded.lstrip().startswith("{"):
            return signal_table.from_text(decoded)
        record = json.loads(decoded)
        if record.pop("format", None) != SIGNAL_FORMAT:
            raise ValueError(f'it is JSON without "format": "{SIGNAL_FORMAT}".')
        check_version(record.pop("version", None), VERSION)
        return from_record(record)
