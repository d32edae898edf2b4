"""The subcommands that look after a checkpoint's jobs."""

import json
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict
from functools import cache
from pathlib import Path

from ..errors import CheckpointError, MeasurementError
from ..execution.bill import Receipt
from ..execution.service import Service, without_keys
from ..io.checkpoint import Checkpoint, Part, parse
from ..round import Job, Round


def status(options: Namespace) -> None:
    """What the file records. It needs no key or network, and works while the run goes on."""
    parts = _read(options.checkpoint)
    bill = Receipt(each for part in parts for each in part.rounds).bill
    rounds = [
        {
            "part": number,
            "kind": parts[number].kind,
            "round": each.number,
            "rows": each.times.size,
            "measured": sum(rows.size for rows, _ in each.done),
            "jobs": [_told(job) for job in each.jobs],
        }
        for number, each in _rounds(parts)
    ]
    n_open = sum(
        job.state in ("sending", "queued") for _, each in _rounds(parts) for job in each.jobs
    )
    if options.json:
        return print(json.dumps({"rounds": rounds, "open_jobs": n_open, "bill": asdict(bill)}))
    for (number, each), told in zip(_rounds(parts), rounds, strict=True):
        where = f"experiment {number + 1} ({told['kind']}), " if len(parts) > 1 else ""
        print(f"{where}round {each.number + 1}: {told['measured']:,} of {told['rows']:,} rows")
        for job in each.jobs:
            size = f"{job.bill['n_circuits']:,} circuits, {job.bill['n_shots']:,} shots"
            print(f"  {job.name}  {job.state}  {size}  {job.reason}".rstrip())
    print(f"open jobs, as last recorded: {n_open:,}\nrun or submitted: {bill}")


def cancel(options: Namespace) -> None:
    from ..vendors import service_at

    parts = _read(options.checkpoint)
    reach = cache(service_at)
    checkpoint = None
    told: list[dict[str, object]] = []
    failures: list[str] = []
    with ExitStack() as stack:
        # A live run holds the lock. It will see its jobs cancelled, and record that itself.
        with suppress(CheckpointError):
            checkpoint = stack.enter_context(closing(Checkpoint(options.checkpoint)))
            parts = checkpoint.parts
        for number, each in _rounds(parts):
            for job in each.open_jobs:
                try:
                    outcome = _cancel(reach(**job.address), job)
                except Exception as error:
                    failures.append(without_keys(f"{job.name}: {error}", []))
                    continue
                if checkpoint and job.id:
                    checkpoint.add_job(number, each.number, job)
                told.append({"id": job.id, "token": job.token, "outcome": outcome})
                if not options.json:
                    print(f"{job.name}  {outcome}", flush=True)
    if options.json:
        print(json.dumps({"jobs": told}))
    elif not (told or failures):
        print("No job is open.")
    if failures:
        raise MeasurementError(f"These jobs were not cancelled, and may run. {' '.join(failures)}")


def _cancel(service: Service, job: Job) -> str:
    """Jobs stay open in the file, since a resumed run must collect whatever they measured."""
    job.id = job.id or next(iter(service.ask(service.find, job.token)), None)
    if job.id is None:
        return "is not at the vendor"
    state, _ = service.ask(service.poll, job.id)
    if state == "queued":
        service.ask(service.cancel, job.id)
        state = "cancelled"
    job.state = state
    return "had finished: resume the run to collect it" if state == "done" else state


def _read(path: Path) -> list[Part]:
    return parse(path.read_bytes(), path)[0]


def _rounds(parts: list[Part]) -> Iterator[tuple[int, Round]]:
    return ((number, each) for number, part in enumerate(parts) for each in part.rounds)


def _told(job: Job) -> dict[str, object]:
    told = {name: getattr(job, name) for name in ("id", "token", "state", "reason", "bill")}
    return told | {"vendor": job.address["vendor"]}
