"""The bill of a run, with nothing submitted."""

from dataclasses import replace

import numpy as np

from .._checks import Array, Seed, Window
from ..execution.bill import Bill
from ..execution.experiment import Circuits, Experiment
from ..execution.runner import Options, Runner
from ..sources.spectrum import Spectrum, SpectrumExperiment
from . import gaussian, run
from .settings import Settings

# With no guess, the peaks share this weight as in the paper's experiments.
_DOMINANT_WEIGHT = 0.8


def dry_run(experiment: Experiment, settings: Settings, seed: Seed, guess: Spectrum | None) -> Bill:
    if settings.precision is None and settings.schedule == "gaussian":
        runner = Runner(experiment, seed, Options())
        return runner.bill(gaussian.only_round(runner, settings))
    if guess is None:
        n = settings.n_eigenvalues or 2
        low, high = settings.window or experiment.window(1e300) or (-np.pi, np.pi)
        energies = low + (high - low) * ((np.arange(n) + 0.4) / n) ** 1.2
        guess = Spectrum(energies, np.full(n, _DOMINANT_WEIGHT / n))
    runner = Runner(_Rehearsal(experiment, guess), seed, Options(progress=False))
    run(runner, settings)
    return replace(runner.bill(), estimated=True)


class _Rehearsal(Experiment):
    """An experiment's limits and gate counts, with a guessed spectrum's outcomes."""

    def __init__(self, real: Experiment, guess: Spectrum) -> None:
        self._real, self._guess = real, SpectrumExperiment(guess)
        for name in ("integer_times", "bias", "any_phase", "paid", "reverses", "shot_range"):
            setattr(self, name, getattr(real, name))
        self.copies = real.copies

    def identity(self) -> object:
        return self._guess.identity()

    def window(self, depth: float) -> Window | None:
        return self._real.window(depth)

    def check(self, circuits: Circuits) -> None:
        self._real.check(circuits)

    def two_qubit_gates(self, times: Array) -> Array | None:
        return self._real.two_qubit_gates(times)

    def run(self, times: Array, phases: Array, shots: Array, seed: int) -> Array:
        return self._guess.run(times, phases, shots, seed)
