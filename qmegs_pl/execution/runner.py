"""One run from first batch to last: its seeds, budget, checkpoint and data so far."""

from __future__ import annotations

import numbers
import os
from dataclasses import asdict, dataclass
from types import TracebackType

import numpy as np
from tqdm import tqdm

from .. import _checks
from .._checks import Array, Seed
from ..errors import BudgetError, MeasurementError
from ..io.checkpoint import Checkpoint
from ..round import Known, Round, measured
from ..signal import Cost, Signal, cost_of
from .bill import Bill, Budget, overrun
from .experiment import Batch, Circuits, Experiment, digest
from .workers import Executor, run_batches

# A run that ends within this many seconds shows no progress bar.
_QUIET_SECONDS = 2.0


@dataclass(frozen=True)
class Options:
    """How a run is carried out. None of these changes what a simulator measures."""

    checkpoint: str | os.PathLike[str] | None = None
    budget: Budget | None = None
    executor: Executor | None = None
    batch_size: int | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.budget, Budget | None):
            raise TypeError(f"budget must be a Budget, but got {self.budget!r}.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(f"executor must have a submit method, but got {self.executor!r}.")
        if self.batch_size is not None:
            _checks.count("batch_size", self.batch_size)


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
        self.experiment = experiment.for_workers() if options.executor else experiment
        self._entropy = int(_checks.generator(random_state).integers(2**63))
        seed = int(random_state) if isinstance(random_state, numbers.Integral) else None
        self._request = request, seed
        self._checkpoint: Checkpoint | None = None
        self._stored: list[Round] = []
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
        if self._checkpoint:
            self._checkpoint.close()
        if error is not None and not isinstance(error, MeasurementError):
            error.signal = self.signal  # type: ignore[attr-defined]

    @property
    def signal(self) -> Signal | None:
        """Everything measured so far."""
        return measured(self.rounds)

    def generator(self, stream: int = 0) -> np.random.Generator:
        """Random numbers for the coming round, which depend on the seed alone."""
        return np.random.default_rng([self._entropy, len(self.rounds), stream])

    def bill(self, *coming: Round, gates: bool = True) -> Bill:
        """The bill of the rounds so far and the coming ones."""
        cost, counts = Cost(), list[tuple[Array, Array]]()
        for each in (*self.rounds, *coming):
            circuits = self._circuits(each)
            cost += cost_of(circuits.times, circuits.shots)
            if gates and (pairs := self.experiment.two_qubit_gates(circuits.times)) is not None:
                counts.append((pairs, circuits.shots))
        if not counts:
            return Bill(**asdict(cost))
        return Bill(
            **asdict(cost),
            two_qubit_max=max(int(pairs.max(initial=0)) for pairs, _ in counts),
            two_qubit_total=sum(int(pairs.astype(float) @ shots) for pairs, shots in counts),
        )

    def propose(self, times: Array, phases: Array, shots: int, known: Known) -> Round:
        """The coming round, checked against the device's limits and the budget.

        A round that the checkpoint already holds takes its place, so that rounding on another
        machine cannot lead a resumed run to other times.
        """
        number = len(self.rounds)
        coming = Round(number, times, phases, shots, known)
        if number < len(self._stored):
            coming = self._stored[number]
        self.experiment.check(self._circuits(coming))
        if budget := self.options.budget:
            gates = (budget.two_qubit_max, budget.two_qubit_total) != (None, None)
            self.check_budget(self.bill(coming, gates=gates))
        return coming

    def check_budget(self, bill: Bill, share: float = 1.0) -> None:
        if self.options.budget and (excess := overrun(bill, self.options.budget, share)):
            raise BudgetError(f"The run would exceed its budget: {excess}.")

    def check_ahead(self, t_max: float, shots: int) -> None:
        """Refuse now a depth that the device would refuse in a later round."""
        times = np.array([np.floor(t_max) if self.experiment.integer_times else t_max])
        self.experiment.check(Circuits(times, np.zeros(1), np.array([shots])))

    def measure(self, coming: Round) -> Signal:
        """Measure a round, and return all the rounds so far."""
        if self.options.checkpoint is not None and self._checkpoint is None:
            self._open()
        if coming.number < len(self._stored):
            coming = self._stored[coming.number]
        elif self._checkpoint:
            self._checkpoint.add_round(coming)
        size = coming.times.size
        draws = self.generator(1).random(size)
        self.rounds.append(coming)
        try:
            self._run(
                coming, Batch(coming.times, coming.phases, np.full(size, coming.shots), draws)
            )
        except Exception as error:
            raise self._failure(error) from error
        signal = self.signal
        assert signal is not None
        return signal

    def _circuits(self, planned: Round) -> Circuits:
        shots = np.full(planned.times.size, planned.shots)
        return Circuits(planned.times, planned.phases, shots, self.experiment.reverses)

    def _run(self, current: Round, rows: Batch) -> None:
        missing = current.missing
        if not missing.size:
            return
        groups = [
            missing[g] for g in self.experiment.batches(rows[missing], self.options.batch_size)
        ]
        # Longer circuits take longer, so the bar counts evolution time.
        with tqdm(
            total=float(np.abs(rows.times).sum()),
            initial=float(np.abs(np.delete(rows.times, missing)).sum()),
            desc=f"Measuring round {current.number + 1}",
            bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
            delay=_QUIET_SECONDS,
            leave=False,
            disable=not self.options.progress,
        ) as bar:

            def deliver(k: int, signal: Signal) -> None:
                current.done.append((groups[k], signal))
                if self._checkpoint:
                    self._checkpoint.add_batch(current.number, groups[k], signal)
                bar.update(min(float(np.abs(rows.times[groups[k]]).sum()), bar.total - bar.n))

            run_batches(self.experiment, [rows[g] for g in groups], self.options.executor, deliver)

    def _open(self) -> None:
        assert self.options.checkpoint is not None
        identity = digest([self.experiment.identity(), self._request])
        self._checkpoint = Checkpoint(self.options.checkpoint, identity, self._entropy)
        self._entropy, self._stored = self._checkpoint.entropy, self._checkpoint.rounds

    def _failure(self, error: Exception) -> MeasurementError:
        signal = self.signal
        kept = "Nothing was measured."
        if self._checkpoint:
            kept = f"Repeat the call to resume from {self._checkpoint.path}."
        elif signal is not None:
            kept = f"The {len(signal):,} rows measured so far are in this error's signal attribute."
        return MeasurementError(
            f"The run stopped on {type(error).__name__}: {str(error).rstrip('.')}. {kept}", signal
        )
