"""The checkpoint file: an append-only journal of a call's rounds, jobs and batches.

Each line is a JSON object, a tab, and the CRC-32 of the object's bytes in hexadecimal. Only the
last line can be torn by a crash, since each is synced before the next is begun.
"""

import json
import os
import sys
import weakref
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Array
from ..errors import CheckpointError, warn
from ..round import Job, Round, measured
from ..signal import Signal
from .durable import sync_folder
from .records import VERSION, check_version, from_record, to_record

_FORMAT = "qmegs_pl.checkpoint"
#: How every checkpoint begins.
MAGIC = b'{"format": "qmegs_pl.checkpoint"'
_HEADING = (
    "version",
    "experiment",
    "entropy",
    "settings",
    "kind",
    "stepping",
    "attributes",
    "states",
    "placement",
)
#: Begins the digest of an attribute that is surely a parameter, and no switch, counter or key.
PARAMETER = "#"
# A heading with 16 states in rotated orbitals is well within this many bytes.
_LONGEST_HEADING = 2**22
# The first version whose formula may be split.
_FIRST_SPLIT = 5
_PROGRESS = ("state", "id", "reason", "closed")

# A forked worker would hold the lock after its parent was killed, and block the resumed run.
_open_files: weakref.WeakSet[FileIO] = weakref.WeakSet()


def _close_in_child() -> None:
    for file in list(_open_files):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)


@dataclass
class Part:
    """One experiment of a call. A fit has one, and a sweep or a gradient has several in turn.

    Attributes:
        experiment: A digest of the source, the device and what is asked of them.
        entropy: The seed. A resumed run takes the stored one, so it needs no seed of its own.
        settings: A digest of the device's settings, empty if it has none. Version 1 lacks it.
        kind: "signal", "gradient" if the rows are shifted circuits, or "observable".
        stepping: The order and step that it began with, whether its shift is measured, and whether
            it is split. Versions 2 to 4 lack the last, and never split. Version 1 lacks all, and
            took the longest step whose bound was within its tolerance.
        attributes: A digest of each value that a user's source holds, and that measuring has not
            changed. Versions 1 to 3 lack it.
        states: Each state that was chosen for the user, or None for one that was given. Versions 1
            to 3 lack it, and chose Hartree-Fock.
        placement: The machine's qubits that it runs on. Versions 1 to 3 lack it.
        version: That of the format in which it was begun.
    """

    experiment: str
    entropy: int
    settings: str | None = None
    kind: str = "signal"
    stepping: Sequence[Any] | None = None
    rounds: list[Round] = field(default_factory=list)
    attributes: dict[str, str] = field(default_factory=dict)
    states: list[dict[str, Any] | None] | None = None
    placement: dict[str, Any] | None = None
    version: int = VERSION

    @property
    def split(self) -> bool | None:
        """Whether its formula is split. None for a user's source, which has none on record."""
        if self.version < _FIRST_SPLIT:
            return False
        return bool(self.stepping[-1]) if self.stepping else None


class Checkpoint:
    """An open and locked checkpoint."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._file = FileIO(self.path, "a+")
        _open_files.add(self._file)
        try:
            self._lock()
            self._file.seek(0)
            self.parts, self._length = parse(self._file.readall(), self.path)
        except BaseException:
            self._file.close()
            raise

    def close(self) -> None:
        self._file.close()

    def resume(self, number: int, wanted: Part) -> Part:
        """The stored part of this number, if there is one, or else the wanted one."""
        if number > len(self.parts):
            raise CheckpointError(f"{self.path} has been replaced since this call began.")
        if number == len(self.parts):
            return wanted
        stored = self.parts[number]
        if stored.experiment != wanted.experiment or stored.settings not in (None, wanted.settings):
            raise CheckpointError(
                f"{self.path} is the checkpoint of a different experiment: its source, device, "
                "settings or seed differ. It is untouched. Repeat its call, or use a new path."
            )
        if stored.settings is None:
            if wanted.settings:
                warn(
                    f"{self.path} is of version 1, which does not record a device's settings, such "
                    "as its noise model. Its rows are taken to be from the present ones."
                )
            stored.settings = wanted.settings
            self._append(number, {"settings": wanted.settings})
        self._check_attributes(stored, wanted.attributes)
        return stored

    def _check_attributes(self, stored: Part, present: dict[str, str]) -> None:
        changed = [key for key, old in stored.attributes.items() if present.get(key, old) != old]
        if not changed:
            return
        difference = f"{self.path} was begun with other values of the source's {', '.join(changed)}"
        # The cure for a failure may be a new key, or a switch.
        interrupted = stored.rounds and stored.rounds[-1].unsent.size
        if not interrupted or any(stored.attributes[key].startswith(PARAMETER) for key in changed):
            raise CheckpointError(
                f"{difference}, so it is the checkpoint of a different experiment. It is "
                "untouched. Restore them, or use a new path."
            )
        warn(f"{difference}. If that changes the signal, the result is wrong: use a new path.")

    def keep_unchanged(self, number: int, present: dict[str, str]) -> None:
        """Stop knowing a source by the attributes that its own measuring changes."""
        for part in self.parts[number : number + 1]:
            kept = {key: old for key, old in part.attributes.items() if present.get(key) == old}
            if kept != part.attributes:
                part.attributes = kept
                self._append(number, {"attributes": kept})

    def set_placement(self, number: int, part: Part, placement: dict[str, Any]) -> None:
        part.placement = placement
        if number < len(self.parts):
            self._append(number, {"placement": placement})

    def add_round(self, number: int, part: Part, new: Round) -> None:
        """Add a round's plan to a part. A new part is written only now, after its checks."""
        if number == len(self.parts):
            start = {} if number else {"format": _FORMAT}
            heading = {name: getattr(part, name) for name in _HEADING}
            self._append(number, start | heading)
            self.parts.append(part)
            sync_folder(self.path)
        plan = {"times": new.times.tolist(), "phases": new.phases.tolist(), "shots": new.shots}
        self._append(number, {"round": new.number, "known": new.known} | plan)

    def add_batch(self, part: int, number: int, rows: Array, signal: Signal) -> None:
        self._append(part, {"round": number, "rows": rows.tolist(), "signal": to_record(signal)})

    def add_job(self, part: int, number: int, job: Job, signal: Signal | None = None) -> None:
        """Record a job as it stands. Its data shares the line, so neither is ever stored alone."""
        record: dict[str, object] = {"round": number, "job": job.token}
        if job.state == "sending" or job.is_duplicate:
            record |= {"rows": job.rows.tolist(), "bill": job.bill, "address": job.address}
        if job.state != "sending":
            record |= {name: getattr(job, name) for name in _PROGRESS}
        if signal is not None:
            record |= {"rows": job.kept.tolist(), "signal": to_record(signal)}
        self._append(part, record)

    def _append(self, part: int, record: dict[str, Any]) -> None:
        body = json.dumps(record | {"part": part} if part else record).encode()
        line = b"%s\t%08x\n" % (body, zlib.crc32(body))
        # A line may have been torn by a crash, or by Ctrl-C or a full disk just now.
        if os.fstat(self._file.fileno()).st_size > self._length:
            self._file.truncate(self._length)
        rest = memoryview(line)
        while rest:
            rest = rest[self._file.write(rest) :]
        self._length += len(line)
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


def stored_part(
    path: str | os.PathLike[str] | None, number: int, *, whole: bool = False
) -> Part | None:
    """One of a checkpoint's experiments, or its heading. Opening the file reports any fault."""
    try:
        with open(path or "", "rb") as file:
            content = file.read() if number or whole else file.readline(_LONGEST_HEADING)
            return parse(content, Path(file.name))[0][number]
    except (OSError, CheckpointError, IndexError):
        return None


def signal_in(content: bytes, path: Path) -> Signal | None:
    """The rows that a checkpoint holds so far."""
    every = parse(content, path)[0]
    if any(part.kind == "observable" for part in every):
        raise ValueError(
            "the checkpoint holds an observable's experiments, which are not one signal. Repeat "
            "its call to use them."
        )
    parts = [part for part in every if part.kind == "signal"]
    if len(parts) > 1:
        raise ValueError(
            f"the checkpoint holds a sweep of {len(parts)} experiments, which are not one signal. "
            "Repeat its call to use them."
        )
    return measured(parts[0].rounds) if parts else None


def parse(content: bytes, path: Path) -> tuple[list[Part], int]:
    """A checkpoint's parts, and the length of the content before any torn line."""
    if not MAGIC.startswith(content[: len(MAGIC)]):
        raise CheckpointError(f"{path} is not a qmegs_pl checkpoint. It is untouched.")
    parts = list[Part]()
    jobs = dict[str, Job]()
    length = 0
    *lines, torn = content.split(b"\n")
    for number, line in enumerate(lines, 1):
        body, _, checksum = line.rstrip(b"\r").rpartition(b"\t")
        try:
            if number == 1:
                check_version(json.loads(body or line).get("version"), VERSION)
            if checksum != b"%08x" % zlib.crc32(body):
                if 1 < number == len(lines) and not torn:
                    break
                raise ValueError(f"line {number} is damaged.")
            _replay(json.loads(body), parts, jobs)
        except (ValueError, LookupError, TypeError) as error:
            message = f"Cannot use the checkpoint {path}: {error} It is untouched."
            raise CheckpointError(message) from None
        length += len(line) + 1
    return parts, length


def _replay(record: dict[str, Any], parts: list[Part], jobs: dict[str, Job]) -> None:
    if "experiment" in record:
        # Up to version 4, only the first heading gives the version.
        heading: dict[str, Any] = {"version": parts[0].version} if parts else {}
        parts.append(Part(**heading | {name: record[name] for name in _HEADING if name in record}))
    part = parts[-1 if "experiment" in record else record.get("part", 0)]
    if updates := {name: record[name] for name in _HEADING if name in record}:
        return vars(part).update(updates)
    if "times" in record:
        times = np.array(record["times"])
        phases = np.array(record["phases"])
        rest = record["shots"], record["known"]
        return part.rounds.append(Round(record["round"], times, phases, *rest))
    current = part.rounds[record["round"]]
    rows = np.array(record.get("rows", []), int)
    if "address" in record:
        jobs[record["job"]] = job = Job(record["job"], rows, record["bill"], record["address"])
        vars(job).update({name: record[name] for name in _PROGRESS if name in record})
        return current.jobs.append(job)
    if "job" in record:
        vars(jobs[record["job"]]).update({name: record[name] for name in _PROGRESS}, kept=rows)
    if rows.size:
        current.done.append((rows, from_record(record["signal"])))
