"""What the baselines share."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .. import _checks
from .._checks import Array, Seed, Window
from ..execution.runner import Options, Runner
from ..signal import Signal, as_signal, check_one_state, count_states, distinct_circuits
from ..sources.base import SHOTS_FOR_EXACT, as_begun, experiment_of, is_source, n_states


class Baseline(BaseEstimator, ABC):
    depth: float | None
    window: Window | None
    random_state: Seed
    eigenvalues_: Array

    @abstractmethod
    def fit(self, X: object, y: ArrayLike | None = None) -> Self:
        """Run the method."""

    def fit_transform(self, X: object, y: ArrayLike | None = None, **options: Any) -> Array:
        """``fit(X).eigenvalues_``."""
        return self.fit(X, y, **options).eigenvalues_

    def _checked_depth(self) -> float:
        if self.depth is None:
            raise ValueError(
                f"{type(self).__name__} needs a depth to run an experiment. Set depth= to the "
                "longest evolution time."
            )
        return _checks.positive("depth", self.depth)

    def _checked_window(self) -> Window | None:
        return None if self.window is None else _checks.window(self.window)


class HadamardBaseline(Baseline):
    """A method that works from Hadamard tests."""

    n_eigenvalues: int
    shots: int | None

    def fit(self, X: object, y: ArrayLike | None = None, **options: Any) -> Self:
        """Run the experiment, or use data already measured. The arguments are `QMEGS.fit`'s."""
        n = _checks.count("n_eigenvalues", self.n_eigenvalues, most=200)
        shots = _checks.shots(self.shots)
        window = self._checked_window()
        check_one_state(count_states(X) if isinstance(X, Signal) else n_states(X))
        if is_source(X) and y is None:
            depth = self._checked_depth()
            run = Options(**options)
            tolerance = self._tolerance(depth) / (shots or SHOTS_FOR_EXACT) ** 0.5
            experiment = experiment_of(as_begun(X, run), tolerance)
            request = [type(self).__name__, sorted(self.get_params().items())]
            with Runner(experiment, self.random_state, run, request) as runner:
                span = window or experiment.window(depth) or (-np.pi, np.pi)
                self.signal_ = self._measure(runner, depth, span, shots)
        else:
            self.signal_ = as_signal(X, y, shots, self.depth)
        self.cost_ = self.signal_.cost
        self.eigenvalues_ = np.sort(self._estimate(self.signal_, n, window))
        return self

    @abstractmethod
    def _tolerance(self, depth: float) -> float:
        """A Trotter bias well below the method's error with single shots."""

    @abstractmethod
    def _measure(self, runner: Runner, depth: float, window: Window, shots: int) -> Signal:
        """Run the method's own schedule."""

    @abstractmethod
    def _estimate(self, signal: Signal, n: int, window: Window | None) -> Array:
        """The n eigenvalues."""


def complex_values(signal: Signal) -> tuple[Array, Array]:
    """The distinct times ≥ 0, and the estimate X + iY at each."""
    times, phases, index, signs = distinct_circuits(signal.times, signal.phases)
    if times.size % 2 or not np.allclose(phases.reshape(-1, 2), [0, np.pi / 2]):
        raise ValueError("This method needs both X and Y at every time, and no other phases.")
    counts = np.maximum(signal.shots, 1)
    means = np.bincount(index, signs * counts * signal.means) / np.bincount(index, counts)
    return times[::2], means.view(complex)
