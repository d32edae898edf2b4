"""Multi-modal, multi-level quantum complex exponential least squares."""

import math

import numpy as np
from scipy.optimize import least_squares

from .. import _checks, _fourier, sampler
from .._checks import Array, Seed, Window
from ..execution.runner import Runner
from ..inference.filtered_search import check_grid
from ..inference.options import EnergyRanges
from ..round import Known
from ..signal import Signal, both_quadratures, select
from ..sources.base import BIAS_SHARE
from ._base import HadamardBaseline, complex_values

# The paper's T_0 = 100 on its window of 2π.
_FIRST_GRID = 200 * np.pi
# Grid spacing × t_max of the search that starts each minimisation.
_SPACING = 0.25


class MMQCELS(HadamardBaseline):
    """Minimises Σ \\|Z_n - Σ_k r_k exp(-iθ_k·t_n)|² over complex r and real θ, level by level.

    Each level doubles the depth, takes fresh Gaussian times, and keeps every θ_k within π / T of
    its value at the last level, of depth T. Every minimisation starts from a grid search, so it
    needs no initial guess.

    Args:
        n_eigenvalues: The number K of eigenvalues.
        depth: The last level's T.
        initial_depth: The most that the first level's may be. None scales the paper's 100 to the
            window.
        n_samples: The times at each level. The first has twice as many.
        shots: The shots for each circuit, or None for exact means.
        sigma: Times are cut off at σT.
        window: The energies to search at the first level.
        random_state: A seed.

    Attributes:
        eigenvalues_: The estimates, ascending.
        cost_: The cost of all levels.
        signal_: Their data.
    """

    def __init__(
        self,
        n_eigenvalues: int = 1,
        *,
        depth: float | None = None,
        initial_depth: float | None = None,
        n_samples: int = 500,
        shots: int | None = 1,
        sigma: float = 1.0,
        window: Window | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_eigenvalues = n_eigenvalues
        self.depth = depth
        self.initial_depth = initial_depth
        self.n_samples = n_samples
        self.shots = shots
        self.sigma = sigma
        self.window = window
        self.random_state = random_state

    def _tolerance(self, depth: float) -> float:
        return 2 * BIAS_SHARE / (depth * _checks.count("n_samples", self.n_samples) ** 0.5)

    def _measure(self, runner: Runner, depth: float, window: Window, shots: int) -> Signal:
        first = _FIRST_GRID / (window[1] - window[0])
        if self.initial_depth is not None:
            first = _checks.positive("initial_depth", self.initial_depth)
        n_levels = max(math.ceil(math.log2(depth / first) - 1e-9), 0) + 1
        runner.check_ahead(_checks.positive("sigma", self.sigma) * depth, shots)
        check_grid(window, min(first, depth) * self.sigma / _SPACING)
        draw = sampler.integer_times if runner.experiment.integer_times else sampler.real_times
        for level in range(n_levels):
            width = depth / 2 ** (n_levels - 1 - level)
            n = self.n_samples * (1 if level else 2)
            times = draw(n, width, sigma=self.sigma, random_state=runner.generator())
            known: Known = {"depth": width, "window": window}
            signal = runner.measure(runner.propose(*both_quadratures(times), shots, known))
        return signal

    def _estimate(self, signal: Signal, n: int, window: Window | None) -> Array:
        ranges = EnergyRanges.of(signal, window)
        bounds = np.tile(ranges.expected, (n, 1))
        energies = np.empty(0)
        for level in np.unique(signal.rounds):
            times, values = complex_values(select(signal, signal.rounds == level))
            # Z(-t) is the conjugate of Z(t), so each time was measured at both signs.
            values = np.concatenate([values[times > 0].conj(), values[times > 0]])
            times = np.concatenate([-times[times > 0], times[times > 0]])
            if times.size == 0:
                raise ValueError(
                    "Every time in one round of the signal is 0, which says nothing about "
                    "energies. Use a greater depth."
                )
            check_grid(bounds[0], times.max() / _SPACING)
            energies = _minimise(times, values, energies, bounds)
            bounds = energies[:, None] + np.array([-np.pi, np.pi]) * self.sigma / times.max()
        return np.array([ranges.wrap(energy) for energy in energies])


def _minimise(times: Array, values: Array, energies: Array, bounds: Array) -> Array:
    """Place each θ_k at its best grid point given the others, then polish them all together."""
    t_max = times.max()

    def residuals(trial: Array) -> Array:
        basis = np.exp(-1j * np.outer(times, trial))
        return values - basis @ np.linalg.lstsq(basis, values)[0] if trial.size else values

    for k, (low, high) in enumerate(bounds):
        # At the first level, θ_k is new. Later it is re-placed within its bounds.
        others = np.delete(energies, k) if k < energies.size else energies
        left = residuals(others)
        size = int((high - low) * t_max / _SPACING) + 2
        best = (-1.0, low)
        spacing = (high - low) / (size - 1)
        for first, length in _fourier.chunks(size):
            start = low + first * spacing
            heights = np.abs(_fourier.on_grid(times, left, start, spacing, length, accuracy=1e-6))
            best = max(best, (heights.max(), start + heights.argmax() * spacing))
        energies = np.insert(others, k, np.clip(best[1], low, high))
        origin = energies
        limits = (bounds[: energies.size] - energies[:, None]) * t_max
        moves = least_squares(
            lambda x, origin=origin: residuals(origin + x / t_max).view(float),
            np.zeros(origin.size),
            bounds=(limits[:, 0] - 1e-3, limits[:, 1] + 1e-3),
            method="dogbox",
        ).x
        energies = np.clip(origin + moves / t_max, *bounds[: origin.size].T)
    return energies
