"""The bill of a run, with nothing submitted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import _checks
from .._checks import Array, Seed, Window
from ..execution.bill import Bill, Budget, GateCounter, precision_of, with_synthesis
from ..execution.experiment import Circuits, Experiment
from ..execution.runner import Options, Runner
from ..round import Known
from ..sources.spectrum import Spectrum, SpectrumExperiment
from . import gaussian, run
from .settings import Settings

# With no guess, the peaks share this weight as in the paper's experiments.
_DOMINANT_WEIGHT = 0.8
# One run in several needs a further round, so the forecast is a median.
_REHEARSALS = 3
# A run of more circuits is slow to rehearse, and has so many rounds that one more hardly matters.
_MANY_CIRCUITS = 3000


def dry_run(
    experiment: Experiment,
    settings: Settings,
    seed: Seed,
    guess: Spectrum | None,
    budget: Budget | None,
) -> Bill:
    """The exact bill of one Gaussian round, or else that of a run on a guessed spectrum."""
    if settings.precision is None and settings.schedule == "gaussian":
        runner = Runner(Rehearsal(experiment, Spectrum([0], [0])), seed, Options())
        return with_synthesis(runner.bill(gaussian.only_round(runner, settings)), None)
    shift = 0.0
    if guess is None and (likely := experiment.likely_spectrum((settings.n_eigenvalues or 1) == 1)):
        guess = _with_gap(*likely, settings)
        shift = experiment.guess() or 0.0
    if guess is None:
        n = settings.n_eigenvalues or 2
        low, high = settings.window or experiment.window(1e300) or (-np.pi, np.pi)
        energies = low + (high - low) * ((np.arange(n) + 0.4) / n) ** 1.2
        guess = Spectrum(energies, np.full(n, _DOMINANT_WEIGHT / n))
    rehearsal = Rehearsal(experiment, guess, shift=shift)
    return median_bill(rehearsal, lambda runner: run(runner, settings), seed, budget)


def _with_gap(levels: Array, weights: Array, settings: Settings) -> Spectrum:
    """A guessed spectrum, less the levels that the user's gap rules out beside heavier ones."""
    kept = np.ones(levels.size, bool)
    heaviest = np.argsort(-weights, kind="stable")
    n_reported = settings.n_eigenvalues or np.count_nonzero(weights >= settings.min_weight)
    for k in heaviest[:n_reported] if settings.gap else ():
        if kept[k]:
            kept &= np.abs(levels - levels[k]) >= settings.gap
            kept[k] = True
    return Spectrum(levels[kept], weights[kept] / max(weights.sum(), 1))


def median_bill(
    rehearsal: Experiment, schedule: Callable[[Runner], object], seed: Seed, budget: Budget | None
) -> Bill:
    bills = []
    for rng in _checks.generator(seed).spawn(_REHEARSALS):
        runner = Runner(rehearsal, rng, Options(budget=budget, progress=False))
        schedule(runner)
        bills.append(with_synthesis(runner.bill(), precision_of(runner.rounds)))
        if bills[0].n_circuits > _MANY_CIRCUITS:
            break
    return replace(sorted(bills, key=lambda bill: bill.t_total)[len(bills) // 2], estimated=True)


class Rehearsal(Experiment):
    """An experiment's limits and gate counts, with a guessed spectrum's outcomes.

    Args:
        shift: c in the Trotter shift c·step² of the levels.
        slope: How fast they move with the strength of an observable.
    """

    def __init__(
        self, real: Experiment, guess: Spectrum, *, shift: float = 0.0, slope: float = 0.0
    ) -> None:
        self._real = real
        self._spectrum = guess
        self._shift = shift
        self._slope = slope
        moved = guess.eigenvalues - shift * (real.step or 0) ** 2
        self._guess = SpectrumExperiment(_with_levels(guess, moved))
        self._stand_in_for(real)
        self.exact = True
        self.ideal = self._guess.ideal

    def identity(self) -> object:
        return self._guess.identity()

    def guess(self) -> float | None:
        return self._real.guess()

    def variant(self, known: Known) -> Experiment:
        if (real := self._real.variant(known)) is self._real:
            return self
        moved = self._spectrum.eigenvalues + self._slope * known.get("strength", 0.0)
        return Rehearsal(real, _with_levels(self._spectrum, moved), shift=self._shift)

    def bounded(self, tolerance: float) -> Experiment:
        return self._real.bounded(tolerance)

    def window(self, depth: float) -> Window | None:
        return self._real.window(depth)

    def check(self, circuits: Circuits) -> None:
        self._real.foresee(circuits)

    def most_shots(self, time: float) -> float:
        return self._real.most_shots(time)

    def gate_counter(self) -> GateCounter | None:
        return self._real.gate_counter()

    def run(self, times: Array, phases: Array, shots: Array, seed: int) -> Array:
        return self._guess.run(times, phases, shots, seed)


def _with_levels(spectrum: Spectrum, levels: Array) -> Spectrum:
    return Spectrum(levels, spectrum.weights, decay_rate=spectrum.decay_rate)
