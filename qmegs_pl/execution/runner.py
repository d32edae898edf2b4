"""One run from first batch to last: its seeds, budget, checkpoint and data so far."""

from __future__ import annotations

import numbers
import os
import shlex
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property, partial
from types import TracebackType
from typing import cast

import numpy as np

from .. import _checks
from .._checks import Array, Seed
from ..errors import BudgetError, LimitError, MeasurementError, warn
from ..io.checkpoint import Checkpoint, Part
from ..round import Job, Known, Round, measured
from ..signal import Signal
from .bill import Bill, Budget, Receipt, check_within, limits_gates, total
from .experiment import Batch, Circuits, Experiment, Placement, digest
from .jobs import Books, Dispatcher
from .progress import Progress
from .workers import Executor, run_batches


@dataclass(frozen=True)
class Options:
    """How one call is carried out. None of these changes what a simulator measures.

    Attributes:
        spent: The bill of each run that the call has finished. A sweep or a gradient makes several
            runs, which share the budget and the checkpoint.
    """

    checkpoint: str | os.PathLike[str] | None = None
    budget: Budget | None = None
    executor: Executor | None = None
    batch_size: int | None = None
    progress: bool = True
    spent: list[Bill] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.budget, Budget | None):
            raise TypeError(f"budget must be a Budget, but got {self.budget!r}.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(f"executor must have a submit method, but got {self.executor!r}.")
        if self.batch_size is not None:
            _checks.count("batch_size", self.batch_size)

    @cached_property
    def bar(self) -> Progress:
        """The progress bar, which the call's runs share."""
        return Progress(self.progress)

    @property
    def part_number(self) -> int:
        """Which part of the checkpoint holds the call's next run. Each run has one, in order."""
        return len(self.spent)


class Runner:
    """Measures an experiment round by round, within a budget and into a checkpoint.

    It is a context manager. An exception that leaves it carries the data so far as ``signal``.

    Args:
        request: Whatever decides the rows, beside the source and the seed. It identifies the
            experiment in a checkpoint.
    """

    def __init__(
        self, experiment: Experiment, random_state: Seed, options: Options, request: object = None
    ) -> None:
        self.options = options
        self.root = experiment
        self.experiment = experiment.for_workers() if options.executor else experiment
        self._entropy = int(_checks.generator(random_state).integers(2**63))
        seed = int(random_state) if isinstance(random_state, numbers.Integral) else None
        self._request = request, seed
        self._checkpoint: Checkpoint | None = None
        self._part_number = options.part_number
        self._part = Part("", self._entropy)
        self._advised = False
        self.rounds: list[Round] = []

    def __enter__(self) -> Runner:
        path = self.options.checkpoint
        # A new file waits for the first round to pass its checks.
        if path is not None and os.path.exists(path):
            self._open()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.options.bar.end_run()
        if self._checkpoint:
            with closing(self._checkpoint):
                self._forget_changed_attributes()
        if error is None:
            self.options.spent.append(total([self.bill(gates=self.counts_gates), self._waste()]))
        elif not isinstance(error, MeasurementError):
            # Ctrl-C must stay a KeyboardInterrupt, so the data can only travel as an attribute.
            error.signal = self.signal  # type: ignore[attr-defined]
        if error is not None and self.root.kind == "observable":
            error.signals = self.signals  # type: ignore[attr-defined]
        if not isinstance(error, MeasurementError) and (left := self._left_open()):
            (warn if error is None else error.add_note)(left)

    @property
    def has_begun(self) -> bool:
        """Whether anything has been measured, or sent to a vendor."""
        return any(each.done or each.jobs for each in self._all_rounds)

    @property
    def signal(self) -> Signal | None:
        """Everything measured so far, of the Hamiltonian that the latest round had."""
        return measured(self.rounds, self.rounds[-1].strength) if self.rounds else None

    @property
    def signals(self) -> dict[float, Signal]:
        """Everything measured so far, by the strength of the observable that was added."""
        strengths = dict.fromkeys(each.strength for each in self.rounds if each.done)
        return {each: signal for each in strengths if (signal := measured(self.rounds, each))}

    def at(self, variant: Known | None) -> Experiment:
        """The experiment of a round, in a run of several."""
        experiment = self.root.variant(variant or Known())
        if experiment is self.root:
            return self.experiment
        return experiment.for_workers() if self.options.executor else experiment

    def generator(self, stream: int = 0) -> np.random.Generator:
        """Random numbers for the coming round, which depend on the seed alone."""
        return np.random.default_rng([self._entropy, len(self.rounds), stream])

    def bill(self, *coming: Round, gates: bool = True) -> Bill:
        """The bill of the rounds so far and the coming ones, if no job has to be repeated."""
        rounds = (*self.rounds, *coming)
        return total(self._of(each).bill(self._circuits(each), gates) for each in rounds)

    def receipt(self) -> Receipt:
        """All that has run or been submitted, by this call and by those that it resumes."""
        # A vendor's jobs hold their own bills, and its counter may hold its keys.
        if self.root.queued:
            return Receipt(self._all_rounds)
        return Receipt(self._all_rounds, lambda each: self._of(each).gate_counter())

    def propose(self, times: Array, phases: Array, shots: int, known: Known) -> Round:
        """The coming round, checked against the device's limits and the budget.

        A round that the checkpoint already holds takes its place, so that rounding on another
        machine cannot lead a resumed run to other times.
        """
        number = len(self.rounds)
        coming = self._round(times, phases, shots, known)
        if number < len(self._part.rounds):
            coming = self._part.rounds[number]
        self._of(coming).check(self._circuits(coming, coming.unsent))
        if self.options.budget:
            self.check_budget(self.bill(coming, gates=self.counts_gates))
        return coming

    def check_budget(self, bill: Bill, share: float = 1.0) -> None:
        """Refuse a bill of this run that, with all else the call has submitted, is too high."""
        if budget := self.options.budget:
            check_within(total([*self.options.spent, bill, self._waste()]), budget, share)

    def spent(self) -> Bill:
        """All that counts against the budget so far."""
        return total([*self.options.spent, self.bill(gates=self.counts_gates), self._waste()])

    def check_ahead(self, t_max: float, shots: int, variant: Known | None = None) -> None:
        """Refuse now a depth that the device would refuse in a later round."""
        self.at(variant).check(self._ahead(t_max, shots, variant))

    def longest_time(self, wanted: float, shots: int, variant: Known | None = None) -> float:
        """The longest time whose circuit the budget and a vendor allow, or infinity if any does."""
        most = getattr(self.options.budget, "two_qubit_max", None)

        def allowed(time: float) -> bool:
            try:
                if self.experiment.paid:
                    self.check_ahead(time, shots, variant)
            except LimitError:
                return False
            if most is None:
                return True
            gates = self.at(variant).two_qubit_gates(self._ahead(time, shots, variant))
            return gates is None or bool(gates.max(initial=0) <= most)

        low = 1.0 if self.experiment.integer_times else wanted * 1e-12
        high = wanted
        if allowed(high):
            return np.inf
        # If no circuit is allowed, the first round's own check then gives the reason.
        if not allowed(low):
            return low
        while high > 1.001 * low:
            middle = np.sqrt(low * high)
            if allowed(middle):
                low = middle
            else:
                high = middle
        return float(low)

    def measure(self, coming: Round) -> Signal:
        """Measure a round, and return all the rounds so far."""
        if self.options.checkpoint is not None and self._checkpoint is None:
            self._open()
        stored = coming.number < len(self._part.rounds)
        if stored:
            coming = self._part.rounds[coming.number]
        if self.experiment.paid and not self._advised:
            self._advise(coming)
        if self._checkpoint and not stored:
            self._checkpoint.add_round(self._part_number, self._part, coming)
        rows = _rows(coming, self.generator(1).random(coming.times.size))
        self.rounds.append(coming)
        try:
            self._run(coming, rows)
        except BudgetError:
            raise
        except Exception as error:
            raise self._failure(error) from error
        signal = self.signal
        assert signal is not None
        return signal

    def finish(self) -> None:
        """Take up the rounds that the checkpoint still holds, as far as the limits allow."""
        for stored in self._part.rounds[len(self.rounds) :]:
            try:
                # `propose` gives the stored round in place of any other.
                coming = self.propose(stored.times[:1], stored.phases[:1], 0, stored.known)
            except LimitError:
                return
            self.measure(coming)

    @property
    def counts_gates(self) -> bool:
        return limits_gates(self.options.budget)

    @property
    def _all_rounds(self) -> list[Round]:
        return [*self.rounds, *self._part.rounds[len(self.rounds) :]]

    def _round(self, times: Array, phases: Array, shots: int, known: Known) -> Round:
        """The coming round, with each row once for each pair of states."""
        n = len(self.root.pairs)
        if n * times.size > 2 * _checks.MAX_SAMPLES:
            raise LimitError(
                f"{n * times.size:,} measurements at once are past the limit of "
                f"{2 * _checks.MAX_SAMPLES:,}. Take fewer times, with more shots at each."
            )
        return Round(len(self.rounds), times.repeat(n), phases.repeat(n), shots, known)

    def _ahead(self, time: float, shots: int, variant: Known | None) -> Circuits:
        times = np.array([np.floor(time) if self.experiment.integer_times else time])
        return self._circuits(self._round(times, np.zeros(1), shots, variant or Known()))

    def _of(self, planned: Round) -> Experiment:
        return self.at(planned.known)

    def _circuits(self, planned: Round, rows: Array | None = None) -> Circuits:
        batch = _rows(planned, np.zeros(planned.times.size))
        return self._of(planned).circuits(batch if rows is None else batch[rows])

    def _waste(self) -> Bill:
        """The circuits that were submitted and gave nothing. A vendor may have billed them."""
        return total(
            self._of(each).bill(self._circuits(each, job.wasted))
            for each in self.rounds
            for job in each.jobs
            if job.state in ("failed", "cancelled")
        )

    def _advise(self, coming: Round) -> None:
        if advice := self.experiment.advice(self._circuits(coming, coming.unsent)):
            self._advised = True
            self.options.bar.clear()
            warn(advice)

    def _afford(self) -> None:
        try:
            self.check_budget(self.bill(gates=self.counts_gates))
        except BudgetError as error:
            endings = [job.ending for job in self.rounds[-1].jobs if job.wasted.size]
            raise BudgetError(
                f"{error} It counts every job that was submitted. {'. '.join(endings)}. Raise it "
                "to run those circuits again, or fit the rest, which is this error's signal."
            ) from None

    def _run(self, current: Round, rows: Batch) -> None:
        experiment = self._of(current)
        checkpoint = self._checkpoint
        size = self.options.batch_size
        bar = self.options.bar
        lengths = np.abs(rows.times) * max(current.shots, 1)
        end_of_round = bar.measured + float(lengths.sum())
        bar.measured += sum(float(lengths[done].sum()) for done, _ in current.done)
        if not (current.unsent.size or current.open_jobs):
            return

        def show(status: str = "") -> None:
            last_round = not current.known.get("precision")
            bar.show(end_of_round=end_of_round, last_round=last_round, status=status)

        def keep(done: Array, signal: Signal) -> None:
            current.done.append((done, signal))
            bar.measured += float(lengths[done].sum())

        def deliver(groups: list[Array], k: int, signal: Signal) -> None:
            keep(groups[k], signal)
            if checkpoint:
                checkpoint.add_batch(self._part_number, current.number, groups[k], signal)
                self._forget_changed_attributes()
            show()

        def record(job: Job, signal: Signal | None) -> None:
            if signal is not None:
                keep(job.kept, signal)
            if checkpoint:
                checkpoint.add_job(self._part_number, current.number, job, signal)

        show()
        if (service := experiment.service()) is not None:
            books = Books(record, self._afford, show, checkpoint is not None)
            Dispatcher(experiment, service, current, rows, size, books).run()
        if (unsent := current.unsent).size:
            groups = [unsent[g] for g in experiment.batches(rows[unsent], size)]
            batches = [rows[g] for g in groups]
            run_batches(experiment, batches, self.options.executor, partial(deliver, groups))

    def _open(self) -> None:
        assert self.options.checkpoint is not None
        experiment = self.experiment
        settings = experiment.settings()
        identity = digest([experiment.identity(), self._request])
        wanted = Part(
            identity,
            self._entropy,
            digest(settings) if settings else "",
            experiment.kind,
            experiment.stepping,
            attributes=experiment.attributes(),
            states=experiment.states,
        )
        self._checkpoint = Checkpoint(self.options.checkpoint)
        try:
            self._part = self._checkpoint.resume(self._part_number, wanted)
            self._keep_placement(self._checkpoint)
        except BaseException:
            self._checkpoint.close()
            raise
        self._entropy = self._part.entropy

    def _keep_placement(self, checkpoint: Checkpoint) -> None:
        """A resumed run stays on its qubits, though the calibration may have changed."""
        if self._part.placement is None and (placement := self.root.placement()):
            # Earlier versions ran with no decoupling, and the noise must not change midway.
            placement["decoupling"] &= not self._part.rounds
            checkpoint.set_placement(self._part_number, self._part, dict(placement))
        if self._part.placement is not None:
            self.root.place(cast(Placement, self._part.placement))

    def _forget_changed_attributes(self) -> None:
        if self._checkpoint and self._part.attributes:
            self._checkpoint.keep_unchanged(self._part_number, self.experiment.attributes())

    def _left_open(self) -> str:
        """What the user must know of the jobs that the vendor may still run."""
        jobs = [job for each in self._all_rounds for job in each.open_jobs]
        if not jobs:
            return ""
        if self._checkpoint:
            path = shlex.quote(str(self._checkpoint.path))
            return (
                f"Jobs still open at the vendor: {len(jobs):,}. Repeat the call to resume and "
                f"collect them, list them with `qmegs status {path}`, or stop them with "
                f"`qmegs cancel {path}`."
            )
        names = ", ".join(job.id or f"perhaps one marked {job.token}" for job in jobs)
        return (
            f"These jobs are still open, and will be billed unless you cancel them at the vendor: "
            f"{names}. With a checkpoint, the run could have resumed and collected them."
        )

    def _failure(self, error: Exception) -> MeasurementError:
        signal = self.signal
        left = self._left_open()
        kept = "" if left else "Nothing was measured."
        if self._checkpoint:
            kept = "" if left else f"Repeat the call to resume from {self._checkpoint.path}."
        elif signal is not None:
            kept = f"The {len(signal):,} rows measured so far are in this error's signal attribute."
        cause = f"The run stopped on {type(error).__name__}: {str(error).rstrip('.')}."
        return MeasurementError(" ".join(filter(None, [cause, kept, left])), signal)


def _rows(planned: Round, draws: Array) -> Batch:
    shots = np.full(draws.size, planned.shots)
    return Batch(planned.times, planned.phases, shots, draws, np.arange(draws.size))
