"""The model of a signal: a sum of *components*, each one oscillation, and the hardware's noise."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._checks import Array
from ..signal import Signal, distinct_circuits

#: The noise parameters, by how they act: on the envelope, on the angle, or on the mean itself.
DAMPING = ("rate", "gauss")
PHASE_OFFSET = ("phase", "even phase")
PHASE = (*PHASE_OFFSET, "detuning")
READOUT = ("offset", "flipped offset")
# More e-folds of damping than this would underflow in the sums.
_MAX_DECAY_EXPONENT = 50


@dataclass(frozen=True)
class Model:
    """mean = exp(-damping) Σ w_k cos(E_k·t + φ - phase error) + readout offset, with w_k ≥ 0.

    Readout error also scales every weight alike, which needs no parameter of its own.

    Attributes:
        noise: The value of each noise parameter that is fitted. `Rows.noise_terms` has their forms.
    """

    energies: Array = field(default_factory=lambda: np.empty(0))
    weights: Array = field(default_factory=lambda: np.empty(0))
    noise: dict[str, float] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.energies.size

    @property
    def parameters(self) -> Array:
        """Energies, then weights, then noise."""
        return np.concatenate([self.energies, self.weights, list(self.noise.values())])

    @property
    def non_negative(self) -> Array:
        """Which parameters cannot be negative."""
        n = len(self)
        return np.array([False] * n + [True] * n + [name in DAMPING for name in self.noise], bool)

    @property
    def rate(self) -> float:
        """1 / the time at which the envelope has fallen to 1/e."""
        rate, gauss = (self.noise.get(name, 0.0) for name in DAMPING)
        return float(rate / 2 + np.sqrt(rate**2 / 4 + gauss))

    def envelope(self, times: Array | float) -> Array:
        """The damping exp(-rate·\\|t| - gauss·t²)."""
        rate, gauss = (self.noise.get(name, 0.0) for name in DAMPING)
        exponent = rate * np.abs(times) + gauss * np.square(times)
        return np.exp(-np.minimum(exponent, _MAX_DECAY_EXPONENT))

    def with_parameters(self, values: Array) -> Model:
        """The model at these parameters, moved into their bounds."""
        n = len(self)
        values = np.where(self.non_negative, np.maximum(values, 0), values)
        noise = dict(zip(self.noise, values[2 * n :].tolist(), strict=True))
        return Model(values[:n], values[n : 2 * n], noise)

    def with_noise(self, noise: dict[str, float]) -> Model:
        return replace(self, noise=self.noise | noise)

    def plus(self, energies: Array | float, weights: Array | float) -> Model:
        return replace(
            self,
            energies=np.append(self.energies, energies),
            weights=np.append(self.weights, weights),
        )

    def without(self, components: Array | int) -> Model:
        return replace(
            self,
            energies=np.delete(self.energies, components),
            weights=np.delete(self.weights, components),
        )

    def predict(self, times: Array) -> Array:
        """The complex Z(t) as the hardware gives it, less any readout offset."""
        odd, even, detuning = (self.noise.get(name, 0.0) for name in PHASE)
        phase_error = np.exp(1j * (odd * np.sign(times) + even + detuning * np.abs(times)))
        ideal = np.exp(-1j * np.multiply.outer(times, self.energies)) @ self.weights
        return phase_error * self.envelope(times) * ideal

    def readout_offsets(self, signal: Signal) -> Array:
        """What a biased readout adds to each of a signal's rows."""
        of_circuit, of_row = (self.noise.get(name, 0.0) for name in READOUT)
        signs = distinct_circuits(signal.times, signal.phases)[3]
        return (of_circuit * signs + of_row) * (signal.times != 0)
