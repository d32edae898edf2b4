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
#: More e-folds of damping than this would underflow in the sums.
MAX_DECAY_EXPONENT = 50
#: A component that is this many radians out of phase with the heaviest is no level.
OUT_OF_PHASE = np.pi / 4
# The least and the most that a level's rate may be, over the heaviest one's.
_RATE_RATIOS = (1 / 3, 3.0)


@dataclass(frozen=True)
class Model:
    """mean = exp(-damping) Σ w_k cos(E_k·t + φ - phase error) + readout offset, with w_k ≥ 0.

    Readout error also scales every weight alike, which needs no parameter of its own.

    Attributes:
        noise: The value of each noise parameter that is fitted. `Rows.noise_terms` has their forms.
        level_noise: If they are fitted, a line of each component's own phase error, and one of
            what it adds to the rate.
    """

    energies: Array = field(default_factory=lambda: np.empty(0))
    weights: Array = field(default_factory=lambda: np.empty(0))
    noise: dict[str, float] = field(default_factory=dict)
    level_noise: Array | None = None

    def __len__(self) -> int:
        return self.energies.size

    @property
    def parameters(self) -> Array:
        """Energies, then weights, then the noise that they share, and then their own."""
        own = np.empty(0) if self.level_noise is None else self.level_noise.ravel()
        return np.concatenate([self.energies, self.weights, list(self.noise.values()), own])

    @property
    def non_negative(self) -> Array:
        """Which parameters cannot be negative."""
        n = len(self)
        shared = [name in DAMPING for name in self.noise]
        own = [] if self.level_noise is None else [False] * 2 * n
        return np.array([False] * n + [True] * n + shared + own, bool)

    @property
    def rate(self) -> float:
        """1 / the time at which the signal has fallen to 1/e, on average over the levels."""
        rate, gauss = (self.noise.get(name, 0.0) for name in DAMPING)
        if self.level_noise is not None and (self.weights**2).any():
            rate += np.average(self.level_noise[1], weights=self.weights**2)
        return float(rate / 2 + np.sqrt(rate**2 / 4 + gauss))

    def envelope(self, times: Array | float) -> Array:
        """The damping exp(-rate·\\|t| - gauss·t²)."""
        rate, gauss = (self.noise.get(name, 0.0) for name in DAMPING)
        exponent = rate * np.abs(times) + gauss * np.square(times)
        return np.exp(-np.minimum(exponent, MAX_DECAY_EXPONENT))

    def with_parameters(self, values: Array) -> Model:
        """The model at these parameters, moved into their bounds."""
        n = len(self)
        values = np.where(self.non_negative, np.maximum(values, 0), values)
        end = 2 * n + len(self.noise)
        noise = dict(zip(self.noise, values[2 * n : end].tolist(), strict=True))
        model = Model(values[:n], values[n : 2 * n], noise)
        return model if self.level_noise is None else model.with_level_noise(values[end:])

    def with_noise(self, noise: dict[str, float]) -> Model:
        return replace(self, noise=self.noise | noise)

    @property
    def leaders(self) -> Array:
        """For each component, the heaviest one within its line, whose noise it shares.

        With phases of their own, two such components could cancel.
        """
        in_line = np.abs(self.energies[:, None] - self.energies) <= self.rate
        return np.where(in_line, self.weights, -1).argmax(axis=1)

    def with_level_noise(self, values: Array | None = None) -> Model:
        """The model with each component's own phase and rate, counted from the heaviest's."""
        if values is None or not len(self):
            return replace(self, level_noise=np.zeros((2, len(self))))
        phases, rates = values.reshape(2, -1)[:, self.leaders]
        heaviest = self.weights.argmax()
        noise = self.noise | {"rate": max(self.noise["rate"] + float(rates[heaviest]), 0.0)}
        least, most = _RATE_RATIOS
        # The line of the one state into which the qubits relax is out of phase, and does not decay.
        # If more could be so, one broad component would stand for all of a dense spectrum.
        in_phase = np.cos(phases - phases[heaviest])
        floors = least * (in_phase > min(in_phase.min(), np.cos(OUT_OF_PHASE)))
        rates = np.clip(
            rates - rates[heaviest], (floors - 1) * noise["rate"], (most - 1) * noise["rate"]
        )
        if "phase" in noise:
            noise["phase"] += float(phases[heaviest])
            phases = phases - phases[heaviest]
        return replace(self, noise=noise, level_noise=np.array([phases, rates]))

    def plus(self, energies: Array | float, weights: Array | float) -> Model:
        own = self.level_noise
        return replace(
            self,
            energies=np.append(self.energies, energies),
            weights=np.append(self.weights, weights),
            level_noise=None if own is None else np.pad(own, [(0, 0), (0, np.size(energies))]),
        )

    def without(self, components: Array | int) -> Model:
        own = self.level_noise
        return replace(
            self,
            energies=np.delete(self.energies, components),
            weights=np.delete(self.weights, components),
            level_noise=None if own is None else np.delete(own, components, axis=1),
        )

    def predict(self, times: Array) -> Array:
        """The complex Z(t) as the hardware gives it, less any readout offset."""
        odd, even, detuning = (self.noise.get(name, 0.0) for name in PHASE)
        phase_error = np.exp(1j * (odd * np.sign(times) + even + detuning * np.abs(times)))
        waves = np.exp(-1j * np.multiply.outer(times, self.energies))
        if self.level_noise is not None:
            phases, rates = self.level_noise
            turns = np.multiply.outer(np.sign(times), phases)
            waves = waves * np.exp(1j * turns - np.multiply.outer(np.abs(times), rates))
        return phase_error * self.envelope(times) * (waves @ self.weights)

    def readout_offsets(self, signal: Signal) -> Array:
        """What a biased readout adds to each of a signal's rows."""
        of_circuit, of_row = (self.noise.get(name, 0.0) for name in READOUT)
        signs = distinct_circuits(signal.times, signal.phases)[3]
        return (of_circuit * signs + of_row) * (signal.times != 0)
