"""Textbook quantum phase estimation of the ground energy."""

from typing import Any, Self

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, Seed, Window
from ..signal import Cost
from ._base import Baseline

# Outcomes just below an eigenvalue at a bound would wrap round to the top. So a source's bounds are
# moved out by this share of their distance.
_PADDING = 0.25


class QPE(Baseline):
    """The lowest of a few outcomes of P(k) = Σ_m p_m·K_N(2πk/N - E_m·τ), with the Fejér kernel K.

    The circuit superposes the N powers from -N/2 to N/2 - 1 of exp(-iHτ), where τ is the longest
    step that does not alias the window. Its outcomes are sampled from their exact distribution, so
    the source must be a simulator or a `Spectrum`.

    Args:
        depth: The longest evolution, N·τ/2. N need not be a power of two.
        n_samples: The runs of the circuit. The paper takes 6 / p_1, which is 15 for p_1 = 0.4.
        window: Bounds on the spectrum. None takes the source's.
        random_state: A seed.

    Attributes:
        eigenvalues_: The one estimate of the ground energy.
        energies_: The energy that each outcome stands for.
        probabilities_: Each outcome's probability.
        cost_: The cost, with each run counted as one shot of time ``t_max``.
    """

    def __init__(
        self,
        *,
        depth: float | None = None,
        n_samples: int = 15,
        window: Window | None = None,
        random_state: Seed = None,
    ) -> None:
        self.depth = depth
        self.n_samples = n_samples
        self.window = window
        self.random_state = random_state

    def fit(self, X: Any, y: ArrayLike | None = None) -> Self:
        """Sample the circuit for the source X."""
        if y is not None or not hasattr(X, "expectation"):
            raise TypeError(
                "QPE runs its own circuit, so it needs a source with exact expectations, such as a "
                "Spectrum or a HadamardTest on a simulator."
            )
        depth = self._checked_depth()
        rng = _checks.generator(self.random_state)
        n_runs = _checks.count("n_samples", self.n_samples, most=_checks.MAX_SAMPLES)
        low, high = self._checked_window() or getattr(X, "window", (-np.pi, np.pi))
        if getattr(X, "integer_times", False):
            low = -np.pi
            high = np.pi
        elif self.window is None and (low, high) != (-np.pi, np.pi):
            padding = _PADDING * (high - low or 1)
            low = low - padding
            high = high + padding
        step = 2 * np.pi / (high - low)
        half = int(depth / step * (1 + 1e-12))
        if not 1 <= half <= _checks.MAX_SAMPLES // 2:
            raise ValueError(
                f"depth is {depth:g}, but on this window QPE needs at least {step:.3g}, and its "
                f"limit is {step * _checks.MAX_SAMPLES / 2:.3g}."
            )
        times = step * np.arange(2 * half)
        self.energies_ = low + (high - low) * np.arange(2 * half) / (2 * half)
        self.probabilities_ = _distribution(X.expectation(times) * np.exp(1j * low * times))
        self.eigenvalues_ = rng.choice(self.energies_, n_runs, p=self.probabilities_).min(
            keepdims=True
        )
        self.cost_ = Cost(half * step, n_runs * half * step, 1, n_runs)
        return self


def _distribution(values: Array) -> Array:
    """P(k) = Σ_{\\|j|<N} (N - \\|j|)/N²·Z(jτ)·exp(2πijk/N), from Z at j = 0..N-1."""
    terms = np.append(0.5, values[1:] * (1 - np.arange(1, values.size) / values.size))
    probabilities = np.maximum(2 * scipy.fft.ifft(terms).real, 0)
    return probabilities / probabilities.sum()
