"""Takes a round through a vendor's queue, so that no job is lost or paid for twice.

A job's intent is recorded before its request, and its id straight after. So a job is always either
known by its id, or can be looked for by its token.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from .._checks import Array
from ..errors import BudgetError, warn
from ..round import Job, Round, State
from ..signal import Signal
from .experiment import Batch, Experiment
from .service import Order, Service, VendorError, new_token, without_keys

# No service is asked more often than this, in seconds, whatever its device says.
_SHORTEST_PAUSE = 0.02
# These are in units of the first pause. For one of half a second, pauses grow to a minute. An
# outage is borne for 10 minutes while a job is being sent, and for 12 hours once it is safe.
_LONGEST_PAUSE = 120
_SENDING_PATIENCE = 1200
_WAITING_PATIENCE = 86_400
# Each pause is this many times the last.
_PAUSE_GROWTH = 1.5
# Past this many open jobs, the first pause grows in proportion, which caps the rate of requests.
_JOBS_A_PAUSE = 5
# A list of jobs can lag behind a request, so a job counts as absent only after this many looks.
# So does a job that the vendor does not know, and a result that is missing.
_LOOKS = 4
# An account may hold only so many jobs at once. These statuses may mean that it is full.
_FULL = (402, 429)


@dataclass(frozen=True)
class Books:
    """How the run keeps track of its jobs.

    Attributes:
        record: Stores a job as it now stands, with the data that it gave, if any.
        afford: Raises `BudgetError` if the rest of the round may not be sent.
        show: Tells the user what is being waited for.
        durable: Whether what is recorded outlasts the call.
    """

    record: Callable[[Job, Signal | None], None]
    afford: Callable[[], None]
    show: Callable[[str], None]
    durable: bool


class Dispatcher:
    """Sends what a round still lacks, all before any waiting, and collects every open job."""

    def __init__(
        self,
        experiment: Experiment,
        service: Service,
        current: Round,
        rows: Batch,
        batch_size: int | None,
        books: Books,
    ) -> None:
        self._experiment = experiment
        self._service = service
        self._books = books
        self._round = current
        self._rows = rows
        self._batch_size = batch_size
        self._unit = max(service.pause, _SHORTEST_PAUSE)
        self._open = current.open_jobs
        self._inherited = set(self._open)
        self._maybe_repeated: set[Job] = set()
        self._empty_answers: Counter[Job] = Counter()
        self._orders: dict[str, Order] = {}
        self._failures = np.zeros(current.times.size, int)
        self._faults: list[Exception] = []
        self._outage: VendorError | None = None

    def run(self) -> None:
        for job in self._open:
            if job.id is None:
                self._send(job, maybe_sent=True)
        self._poll_all()
        sent = self._send_rest()
        pauses = self._pauses(len(self._open) / _JOBS_A_PAUSE)
        waited = 0.0
        silent = 0.0
        while self._open:
            self._books.show("no answer" if self._outage else f"jobs open: {len(self._open)}")
            time.sleep(pause := next(pauses))
            if self._poll_all():
                sent &= self._send_rest()
            waited = waited + pause
            silent = silent + pause if self._outage else 0.0
            # A checkpoint keeps the open jobs, so bad news need not wait for the queue.
            if not sent and self._books.durable:
                break
            if self._outage and silent > _WAITING_PATIENCE * self._unit:
                self._faults.append(self._outage)
                break
            if self._open and waited > self._service.timeout:
                self._faults.append(VendorError(f"Jobs are still running after {waited:.3g} s"))
                break
        if len(self._faults) > 1:
            raise VendorError(". ".join(str(fault).rstrip(".") for fault in self._faults))
        if self._faults:
            raise self._faults[0]

    def _send_rest(self) -> bool:
        """Send the rows that no job holds, unless something has gone wrong. False if it fails."""
        unsent = self._round.unsent
        # Times of 0 need no circuit, and on their own they need no job.
        if self._faults or not self._round.times[unsent].any():
            return True
        groups = [unsent[g] for g in self._experiment.batches(self._rows[unsent], self._batch_size)]
        try:
            self._books.afford()
            # A limit that we do not know of then shows before the short circuits are paid for.
            for rows in sorted(groups, key=lambda rows: -np.abs(self._round.times[rows]).max()):
                self._start(rows)
        except Exception as error:
            full = isinstance(error, VendorError) and error.status in _FULL
            if not (full and self._open and self._round.jobs[-1].closed):
                self._faults.append(error)
                return isinstance(error, BudgetError)
        return True

    def _start(self, rows: Array) -> None:
        bill = self._experiment.bill(self._experiment.circuits(self._rows[rows]))
        job = Job(new_token(), rows, asdict(bill), self._service.address)
        # A circuit that cannot be translated must leave no intent behind.
        self._order(job)
        self._round.jobs.append(job)
        self._books.record(job, None)
        self._send(job, maybe_sent=False)
        self._open.append(job)

    def _send(self, job: Job, maybe_sent: bool) -> None:
        """Give a job its id. With ``maybe_sent``, the vendor may already have it."""
        service = self._service
        order = self._order(job)
        pauses = self._pauses()
        waited = 0.0
        fatal = None
        looked = False
        while job.id is None:
            if maybe_sent:
                looked = True
                maybe_sent = not self._look_for(job, fatal)
                if job.id is not None:
                    break
            if fatal:
                self._close(job, "refused", str(fatal))
                raise fatal
            try:
                job.id = service.ask(service.send, order.request, job.token)
            except VendorError as error:
                maybe_sent |= not service.refused(error)
                if not error.passing or waited > _SENDING_PATIENCE * self._unit:
                    fatal = error
                else:
                    time.sleep(pause := next(pauses))
                    waited += pause
        job.state = "queued"
        self._books.record(job, None)
        self._orders[job.token] = replace(order, request=None)
        if looked and not service.idempotent:
            self._maybe_repeated.add(job)
        self._cancel_duplicates(job)

    def _look_for(self, job: Job, fatal: VendorError | None) -> bool:
        """Set a job's id if the vendor has it. False if that is unknown, but resending is safe."""
        service = self._service
        pauses = self._pauses()
        waited = 0.0
        looks = 0
        while True:
            try:
                job.id = next(iter(service.ask(service.find, job.token)), None)
                looks = looks + 1
                if job.id is not None or looks == _LOOKS:
                    return True
            except VendorError as error:
                if not error.passing or waited > _SENDING_PATIENCE * self._unit:
                    if service.idempotent and not fatal:
                        return False
                    raise VendorError(
                        f"{f'{fatal}. ' if fatal else ''}It is not known whether the job "
                        f"{job.token} reached the vendor, so it is not sent again. Looking for it "
                        f"gave {error}"
                    ) from None
            time.sleep(pause := next(pauses))
            waited += pause

    def _cancel_duplicates(self, job: Job) -> None:
        """Cancel a second job of the same token, as a request that is repeated would make.

        This is tried as a job starts, and again as it ends, since a list can lag or fail.
        """
        service = self._service
        if not (service.reposts or job in self._maybe_repeated):
            return
        known = {each.id for each in self._round.jobs}
        try:
            duplicates = set(service.ask(service.find, job.token)) - known
        except VendorError:
            # The job itself is safe, and duplicates are too rare to stop a run for want of a list.
            return
        for duplicate in duplicates:
            message = f"The job {job.id} reached the vendor a second time, as {duplicate}"
            try:
                service.ask(service.cancel, duplicate)
            except VendorError as error:
                warn(f"{message}. That could not be cancelled: {error}")
            else:
                warn(f"{message}, which has been cancelled.")
            billed = Job(duplicate, job.rows, job.bill, job.address, id=duplicate)
            self._round.jobs.append(billed)
            self._close(billed, "cancelled", f"it repeated {job.id}")

    def _poll_all(self) -> bool:
        """Ask once after each open job. Returns whether any has ended."""
        before = list(self._open)
        self._outage = None
        for job in before:
            try:
                self._collect(job)
            except VendorError as error:
                if error.passing:
                    self._outage = error
                    continue
                # The job stays on record as open, for a later call to collect.
                self._faults.append(VendorError(f"Job {job.id} cannot be read: {error}"))
                self._open.remove(job)
        self._open = [job for job in self._open if not job.closed]
        return len(self._open) < len(before)

    def _collect(self, job: Job) -> None:
        service = self._service
        try:
            state, reason = service.ask(service.poll, job.id)
        except VendorError as error:
            if error.status != 404:
                raise
            return self._missing(job)
        if state == "queued":
            return
        if state == "refused":
            return self._close(job, state, reason)
        self._cancel_duplicates(job)
        order = self._order(job)
        readings = service.ask(service.fetch, job.id, order.qubits)
        if len(readings) != len(order.qubits):
            raise VendorError(f"it has {len(readings)} results for {len(order.qubits)} circuits")
        # Only `qmegs cancel` marks an open job as done, which gives up on what it lacks.
        if state == "done" != job.state and np.isnan(readings).all(axis=1).any():
            return self._unanswered(job)
        means, shares = order.finish(readings)
        ran = np.isfinite(means)
        signal = self._measured(job, means, shares) if ran.any() else None
        if ran.all():
            return self._close(job, "done", "", signal)
        # Only `qmegs cancel` marks an open job so. A call after that asks for its rows again.
        expected = job.state == state == "cancelled"
        if state == "done":
            state = "failed"
            reason = reason or "some of its circuits have no result"
        self._close(job, state, without_keys(reason, service.keys()), signal)
        self._failures[job.wasted] += 1
        again = state == "failed" and self._failures[job.wasted].max() <= service.retries
        if not (expected or again):
            self._faults.append(VendorError(job.ending))

    def _measured(self, job: Job, means: Array, shares: Array) -> Signal:
        """The rows that a job measured, with the shots that they really got. They become kept."""
        batch = self._rows[job.rows]
        index = self._experiment.circuits(batch).index
        shots = batch.shots.copy()
        for circuit in np.flatnonzero(np.isfinite(means) & (shares != 1)):
            running = np.round(batch.shots[index == circuit].cumsum() * shares[circuit])
            shots[index == circuit] = np.diff(running, prepend=0)
        ran = np.append(np.isfinite(means), True)[index]
        kept = np.flatnonzero(ran & ((shots > 0) | (batch.shots == 0)))
        job.kept = job.rows[kept]
        return self._experiment.signal(replace(batch, shots=shots)[kept], means[np.isfinite(means)])

    def _missing(self, job: Job) -> None:
        """Give up a job that the vendor no longer knows, as after it has been deleted."""
        self._empty_answers[job] += 1
        if self._empty_answers[job] < _LOOKS:
            return
        self._close(job, "failed", "the vendor does not know it, so it may have been deleted")
        if job in self._inherited:
            warn(f"{job.ending}. Its circuits are sent again.")
        else:
            self._faults.append(VendorError(job.ending))

    def _unanswered(self, job: Job) -> None:
        """Keep open a job that has run and been paid for, but whose results have not come."""
        self._empty_answers[job] += 1
        if self._empty_answers[job] >= _LOOKS:
            raise VendorError(
                "it has completed, but its results are empty. Try again later. If they stay empty, "
                "the command 'qmegs cancel' closes the job, so that its circuits can be sent again"
            )

    def _close(self, job: Job, state: State, reason: str, signal: Signal | None = None) -> None:
        job.state = state
        job.reason = reason
        job.closed = True
        self._books.record(job, signal)
        self._orders.pop(job.token, None)

    def _order(self, job: Job) -> Order:
        if job.token not in self._orders:
            batch = self._rows[job.rows]
            circuits = self._experiment.circuits(batch)
            self._orders[job.token] = self._experiment.order(circuits, batch.seed)
        return self._orders[job.token]

    def _pauses(self, first: float = 1.0) -> Iterator[float]:
        pause = max(first, 1.0)
        while True:
            pause = min(pause, _LONGEST_PAUSE)
            yield pause * self._unit
            pause *= _PAUSE_GROWTH
