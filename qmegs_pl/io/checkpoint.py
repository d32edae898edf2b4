"""The checkpoint file: an append-only journal of an experiment's rounds and batches.

Each line is a JSON object, a tab, and the CRC-32 of the object's bytes in hexadecimal. Only the
last line can be torn by a crash, since each is synced before the next is begun.
"""

import json
import os
import sys
import weakref
import zlib
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Array
from ..errors import CheckpointError
from ..round import Round
from ..signal import Signal
from .durable import sync_folder
from .records import check_version, from_record, to_record

_FORMAT = "qmegs_pl.checkpoint"
_VERSION = 2
#: How every checkpoint begins.
MAGIC = b'{"format": "qmegs_pl.checkpoint"'

# A forked worker would hold the lock after its parent was killed, and block the resumed run.
_open_files: weakref.WeakSet[FileIO] = weakref.WeakSet()


def _close_in_child() -> None:
    for file in list(_open_files):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)


class Checkpoint:
    """An open and locked checkpoint.

    Args:
        experiment: A digest of all that decides what is measured.
        entropy: The run's seed. A resumed run takes the stored one, so it needs no seed of its own.
    """

    def __init__(self, path: str | os.PathLike[str], experiment: str, entropy: int) -> None:
        self.path = Path(path)
        self._file = FileIO(self.path, "a+")
        _open_files.add(self._file)
        try:
            self._lock()
            self._file.seek(0)
            content = self._file.readall()
            header, self.rounds, length = parse(content, self.path)
            if header and header["experiment"] != experiment:
                raise CheckpointError(
                    f"{self.path} is the checkpoint of a different experiment: its source, device, "
                    "settings or seed differ. It is untouched. Repeat its call, or use a new path."
                )
            self.entropy: int = header["entropy"] if header else entropy
            if length < len(content):
                self._file.truncate(length)
            if header is None:
                start = {"format": _FORMAT, "version": _VERSION}
                self._append(start | {"experiment": experiment, "entropy": entropy})
                sync_folder(self.path)
        except BaseException:
            self._file.close()
            raise

    def close(self) -> None:
        self._file.close()

    def add_round(self, new: Round) -> None:
        plan = {"times": new.times.tolist(), "phases": new.phases.tolist(), "shots": new.shots}
        self._append({"round": new.number, "known": new.known} | plan)

    def add_batch(self, number: int, rows: Array, signal: Signal) -> None:
        self._append({"round": number, "rows": rows.tolist(), "signal": to_record(signal)})

    def _append(self, record: dict[str, object]) -> None:
        body = json.dumps(record).encode()
        line = memoryview(b"%s\t%08x\n" % (body, zlib.crc32(body)))
        while line:
            line = line[self._file.write(line) :]
        os.fsync(self._file.fileno())

    def _lock(self) -> None:
        try:
            if sys.platform == "win32":
                import msvcrt

                self._file.seek(0)
                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise CheckpointError(f"{self.path} is in use by another process or run.") from None


def parse(content: bytes, path: Path) -> tuple[dict[str, Any] | None, list[Round], int]:
    """A checkpoint's header and rounds, and the length of the content before any torn line."""
    if not MAGIC.startswith(content[: len(MAGIC)]):
        raise CheckpointError(f"{path} is not a qmegs_pl checkpoint. It is untouched.")
    header, rounds, length = None, list[Round](), 0
    *lines, torn = content.split(b"\n")
    for number, line in enumerate(lines, 1):
        body, _, checksum = line.rstrip(b"\r").rpartition(b"\t")
        try:
            if number == 1:
                check_version(json.loads(body or line).get("version"), _VERSION)
            if checksum != b"%08x" % zlib.crc32(body):
                if 1 < number == len(lines) and not torn:
                    break
                raise ValueError(f"line {number} is damaged.")
            record = json.loads(body)
            if header is None:
                header = {key: record[key] for key in ("experiment", "entropy")}
            elif "rows" in record:
                batch = np.array(record["rows"], int), from_record(record["signal"])
                rounds[record["round"]].done.append(batch)
            else:
                times, phases = np.array(record["times"]), np.array(record["phases"])
                rest = record["shots"], record["known"]
                rounds.append(Round(record["round"], times, phases, *rest))
        except (ValueError, LookupError, TypeError) as error:
            message = f"Cannot use the checkpoint {path}: {error} It is untouched."
            raise CheckpointError(message) from None
        length += len(line) + 1
    return header, rounds, length
