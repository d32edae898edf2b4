"""Runs batches here or on an executor, and hands over each result as it arrives."""

import os
import sys
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any, Protocol

from ..errors import warn
from ..signal import Signal
from .experiment import Batch, Experiment

Deliver = Callable[[int, Signal], None]


class Executor(Protocol):
    """A `concurrent.futures.Executor`, or a Dask client."""

    submit: Callable[..., Future[Signal]]


def run_batches(
    experiment: Experiment, batches: Sequence[Batch], executor: Executor | None, deliver: Deliver
) -> None:
    """Measure every batch. ``deliver`` returns before another batch is sent."""
    waiting = deque(range(len(batches)))
    if executor is not None:
        try:
            _run_remotely(experiment, batches, waiting, executor, deliver)
        except BrokenExecutor:
            if experiment.paid:
                raise
            warn("The executor lost a worker and cannot go on, so the rest runs in this process.")
    for k in waiting:
        deliver(k, experiment.measure(batches[k]))


def _run_remotely(
    experiment: Experiment,
    batches: Sequence[Batch],
    waiting: deque[int],
    executor: Any,
    deliver: Deliver,
) -> None:
    dask = _is_dask(executor)
    width = _n_workers(executor) or os.cpu_count() or 1
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    running: dict[Future[Signal], int] = {}
    failure: BaseException | None = None
    try:
        # After a failure nothing more is sent, but batches in flight are paid for and so awaited.
        while running or (waiting and failure is None):
            if waiting and failure is None and len(running) < width:
                claim = uuid.uuid4().hex if dask and experiment.paid else None
                try:
                    future = executor.submit(_measure, experiment, batches[waiting[0]], claim)
                    running[future] = waiting.popleft()
                except Exception as error:
                    failure = error
                continue
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                k = running.pop(future)
                try:
                    signal = future.result()
                except Exception as error:
                    failure = failure or error
                    waiting.append(k)
                else:
                    deliver(k, signal)
    except KeyboardInterrupt:
        for future, k in running.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                deliver(k, future.result())
        raise
    finally:
        for future in running:
            future.cancel()
    if failure is not None:
        raise failure


def _is_dask(executor: object) -> bool:
    """Whether it is a Dask client, or the executor that one gives."""
    if "distributed" not in sys.modules:
        return False
    from distributed import Client
    from distributed.cfexecutor import ClientExecutor

    return isinstance(executor, Client | ClientExecutor)


def _n_workers(executor: object) -> int | None:
    """How many batches an executor runs at once, if that can be told."""
    if not _is_dask(executor):
        # The standard library's pools have no public name for this.
        return getattr(executor, "_max_workers", None)
    from distributed import Client, get_client

    try:
        client = executor if isinstance(executor, Client) else get_client()
    except ValueError:
        # A client's executor does not show its client, and there is no default one to ask.
        return None
    return int(sum(client.nthreads().values()))


def _measure(experiment: Experiment, batch: Batch, claim: str | None) -> Signal:
    if claim is not None:
        from distributed import Event

        # Dask reruns a task whose worker died, though the vendor may already have its circuits.
        sent = Event(claim)
        if sent.is_set():
            raise RuntimeError(
                "A worker died while it ran a batch. That batch may have been paid for, so it is "
                "not sent twice."
            )
        sent.set()
    return experiment.measure(batch)
