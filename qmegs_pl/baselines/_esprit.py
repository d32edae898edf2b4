"""Estimation of signal parameters via rotational invariance."""

import numpy as np
import scipy.fft
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, svds

from .. import _checks
from .._checks import Array, Seed, Window
from ..execution.runner import Runner
from ..inference.options import EnergyRanges
from ..signal import Signal, both_quadratures
from ._base import HadamardBaseline, complex_values

# Up to this many rows, a dense SVD is as quick as an iterative one.
_DENSE = 200
# Times may be this far from even, in spacings, since files round them.
_EVEN = 0.02
# The Trotter error that is allowed, times the depth. The method's own error is about
# 1 / (depth × the root of the number of times), and that number is taken as 10,000.
_TROTTER_ERROR = 0.003


class ESPRIT(HadamardBaseline):
    """Finds the μ_k = exp(-iE_k·τ) by which the Hankel matrix of Z(nτ) shifts from row to row.

    The spacing τ is the longest that does not alias the window, which is the paper's τ = 1 on
    (-π, π). The record is extended to negative times by conjugation, which doubles it for free.

    Args:
        n_eigenvalues: The number K of eigenvalues.
        depth: The longest time.
        shots: The shots for each circuit, or None for exact means.
        window: Bounds on the spectrum. None takes the source's or the signal's.
        random_state: A seed.

    Attributes:
        eigenvalues_: The estimates, ascending.
        cost_: What the data cost.
        signal_: The data.
    """

    def __init__(
        self,
        n_eigenvalues: int = 1,
        *,
        depth: float | None = None,
        shots: int | None = 1,
        window: Window | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_eigenvalues = n_eigenvalues
        self.depth = depth
        self.shots = shots
        self.window = window
        self.random_state = random_state

    def _tolerance(self, depth: float) -> float:
        return _TROTTER_ERROR / depth

    def _measure(self, runner: Runner, depth: float, window: Window, shots: int) -> Signal:
        spacing = 1.0 if runner.experiment.integer_times else 2 * np.pi / (window[1] - window[0])
        n = int(depth / spacing * (1 + 1e-12))
        if not self.n_eigenvalues < n <= _checks.MAX_SAMPLES:
            raise ValueError(
                f"depth is {depth:g}, but on this window ESPRIT needs at least "
                f"{spacing * (self.n_eigenvalues + 1):.3g}, and its limit is "
                f"{spacing * _checks.MAX_SAMPLES:.3g}."
            )
        rows = both_quadratures(spacing * np.arange(n + 1))
        return runner.measure(runner.propose(*rows, shots, {"depth": depth, "window": window}))

    def _estimate(self, signal: Signal, n: int, window: Window | None) -> Array:
        times, values = complex_values(signal)
        spacing = (times[-1] - times[0]) / max(times.size - 1, 1)
        if times.size < 2 or np.abs(np.diff(times) / spacing - 1).max() > _EVEN:
            raise ValueError("ESPRIT needs evenly spaced times. QMEGS and MMQCELS take any.")
        offset = times[0] / spacing
        if abs(offset) < _EVEN:
            values = np.concatenate([values[:0:-1].conj(), values])
        elif abs(offset - 0.5) < _EVEN or abs(offset - 1) < _EVEN:
            values = np.concatenate([values[::-1].conj(), [1.0] * round(offset - 0.1), values])
        if values.size <= 2 * n:
            raise ValueError(f"ESPRIT needs more than {2 * n} times for {n} eigenvalues.")
        space = _signal_space(values, n)
        shifts = np.linalg.eigvals(np.linalg.lstsq(space[:-1], space[1:])[0])
        window = window or signal.window or (-1.0, 1.0)
        ranges = EnergyRanges(window, window, 2 * np.pi / spacing)
        return np.array([ranges.wrap(energy) for energy in -np.angle(shifts) / spacing])


def _signal_space(values: Array, n: int) -> Array:
    """The first n left singular vectors of the matrix H[i, j] = values[i + j]."""
    rows = values.size // 2 + 1
    columns = values.size - rows + 1
    if rows <= max(_DENSE, 4 * n):
        return np.linalg.svd(scipy.linalg.hankel(values[:rows], values[rows - 1 :]))[0][:, :n]
    size = scipy.fft.next_fast_len(values.size)
    transform = scipy.fft.fft(values, size)

    def product(vector: Array) -> Array:
        """A Hankel product is a convolution with the reversed vector."""
        reversed_ = scipy.fft.fft(vector.ravel()[::-1], size)
        return scipy.fft.ifft(transform * reversed_)[vector.size - 1 : values.size]

    hankel = LinearOperator(
        (rows, columns), product, lambda vector: product(vector.conj()).conj(), dtype=complex
    )
    start = np.random.default_rng(0).normal(size=columns)
    return svds(hankel, n, tol=1e-6, v0=start)[0]
