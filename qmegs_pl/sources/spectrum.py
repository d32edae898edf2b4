"""A source with a known spectrum and no circuit."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, Window
from .._fourier import exponential_sum
from ..execution.experiment import Experiment
from .base import PADDING, Source

# Weights typed to five digits may sum this far past 1.
_ROUNDING = 1e-5


class Spectrum(Source):
    """Shots drawn from Z(t) = exp(-rate·\\|t|) Σ p_m exp(-iE_m·t), as in the paper's experiments.

    Args:
        eigenvalues: The energies E_m.
        weights: Their overlaps p_m. If they sum to less than 1, the rest adds only shot noise, as
            a tail of very many eigenvalues would.
        integer_times: Whether to act as a black box, with whole times and energies modulo 2π.
        decay_rate: The rate of damping.

    Attributes:
        window: The paper's (-π, π) if the eigenvalues are of that size, else a range round them.
    """

    def __init__(
        self,
        eigenvalues: ArrayLike,
        weights: ArrayLike,
        *,
        integer_times: bool = False,
        decay_rate: float = 0.0,
    ) -> None:
        self.eigenvalues = _checks.vector("eigenvalues", eigenvalues)
        self.weights = _checks.vector("weights", weights)
        self.integer_times = bool(integer_times)
        self.decay_rate = _checks.positive("decay_rate", decay_rate, or_zero=True)
        if self.eigenvalues.size != self.weights.size or self.weights.size == 0:
            raise ValueError(
                "eigenvalues and weights must have the same length, of at least 1, but have "
                f"{self.eigenvalues.size} and {self.weights.size}."
            )
        if self.weights.min() < 0:
            raise ValueError(f"weights must not be negative, but one is {self.weights.min():g}.")
        if self.weights.sum() > 1 + _ROUNDING:
            raise ValueError(f"weights must sum to at most 1, but sum to {self.weights.sum():g}.")
        low = float(self.eigenvalues.min())
        high = float(self.eigenvalues.max())
        size = max(-low, high)
        margin = max(np.pi, (high - low) / 10)
        self.window: Window = (-np.pi, np.pi)
        if not self.integer_times and size >= np.pi:
            self.window = low - margin, high + margin
        elif not self.integer_times and 0 < size < np.pi / 100:
            self.window = -2 * size, 2 * size

    def expectation(self, times: ArrayLike) -> Array:
        """Z(t) without shot noise, in the shape of ``times``."""
        at = self._checked_times(np.ravel(times))
        values = exponential_sum(self.eigenvalues, self.weights, at)
        return (values * np.exp(-self.decay_rate * np.abs(at))).reshape(np.shape(times))[()]

    def _experiment(self, tolerance: float | None, at_most_default: bool = False) -> Experiment:
        return SpectrumExperiment(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.eigenvalues.size} eigenvalues)"


class SpectrumExperiment(Experiment):
    def __init__(self, spectrum: Spectrum) -> None:
        self._spectrum = spectrum
        self.origin = repr(spectrum)
        self.integer_times = spectrum.integer_times
        # A subclass may add noise of its own.
        self.ideal = type(spectrum) is Spectrum and not spectrum.decay_rate
        self.noisy = bool(spectrum.decay_rate)

    def identity(self) -> list[object]:
        spectrum = self._spectrum
        return [spectrum.eigenvalues, spectrum.weights, spectrum.decay_rate, self.integer_times]

    def window(self, depth: float) -> Window:
        low, high = self._spectrum.window
        levels = self._spectrum.eigenvalues
        if (low, high) == (-np.pi, np.pi):
            return low, high
        return min(low, levels.min() - PADDING / depth), max(high, levels.max() + PADDING / depth)

    def run(self, times: Array, phases: Array, shots: Array, seed: int) -> Array:
        distinct, index = np.unique(times, return_inverse=True)
        return (np.exp(-1j * phases) * self._spectrum.expectation(distinct)[index]).real
