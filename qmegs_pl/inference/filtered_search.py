"""The paper's filter G and its Algorithm 2, without evaluating the whole fine grid."""

import numpy as np

from .. import _fourier
from .._checks import Array, Window
from ..errors import LimitError
from ..signal import Signal

# Coarse spacing × t_max. At 0.5, G strays from a cell's chord by about 1% of a unit peak.
_COARSE = 0.5
_ACCURACY = 1e-6
# Fine points of one cell are evaluated at once; this stops a tiny q from filling memory.
_MAX_STRIDE = 2**14
# A scan costs about 20 ns a point and a fit makes several, so this is a few minutes.
MAX_GRID = 10**9


def check_grid(window: Window, t_max: float) -> None:
    """Refuse a search whose coarse grid, of spacing 1 / t_max, is past the limit."""
    points = (window[1] - window[0]) * t_max
    if points > MAX_GRID:
        raise LimitError(
            f"Searching the window ({window[0]:g}, {window[1]:g}) at times up to {t_max:g} needs a "
            f"grid of {points:.1e} points, past the limit of {MAX_GRID:.0e}. "
            "Narrow the window or lower the depth."
        )


def filter_coefficients(signal: Signal) -> Array:
    """The c_n for which \\|F| is the paper's G(θ) = \\|Σ Z_n exp(iθt_n)| / N, weighted by shots."""
    shots = np.where(signal.shots == 0, max(signal.shots.max(), 1), signal.shots)
    return 2 * shots / shots.sum() * signal.means * np.exp(1j * signal.phases)


def grid_peaks(
    signal: Signal,
    n_peaks: int,
    *,
    window: Window,
    depth: float,
    alpha: float,
    q: float,
    period: float | None,
) -> Array:
    """Maximise G on θ_j = low + j·q/T, block (θ - α/T, θ + α/T), and repeat.

    Between two coarse points h apart, G exceeds the larger of them by at most h²/8·Σ\\|c_n|t_n².
    Only cells whose bound reaches the best value so far are evaluated on the fine grid.

    Returns:
        The grid points in the order found.
    """
    times = signal.times
    coefficients = filter_coefficients(signal)
    spacing = q / depth
    last = int(np.floor((window[1] - window[0]) * depth / q))
    stride = int(np.clip(_COARSE / (signal.cost.t_max * spacing), 1, _MAX_STRIDE))
    n_cells = last // stride + 1
    check_grid(window, _COARSE / (stride * spacing))
    slack = np.abs(coefficients) @ ((stride * spacing * times) ** 2 / 8 + _ACCURACY)

    def highest_cells(most: int) -> tuple[Array, Array]:
        cells = np.empty(0, np.int64)
        bounds = np.empty(0)
        for first, size in _fourier.chunks(n_cells + 1):
            start = window[0] + first * stride * spacing
            coarse = np.abs(
                _fourier.on_grid(
                    times, coefficients, start, stride * spacing, size, accuracy=_ACCURACY
                )
            )
            cells = np.concatenate([cells, first + np.arange(size - 1)])
            bounds = np.concatenate([bounds, np.maximum(coarse[:-1], coarse[1:]) + slack])
            if cells.size > most:
                top = np.argpartition(bounds, -most)[-most:]
                cells = cells[top]
                bounds = bounds[top]
        order = np.argsort(-bounds)
        return cells[order], bounds[order]

    found: list[int] = []
    cells, bounds = highest_cells(min(n_cells, 256 * n_peaks))
    while len(found) < n_peaks:
        best = (-1.0, 0)
        for cell, bound in zip(cells, bounds, strict=True):
            if bound < best[0]:
                break
            points = np.arange(cell * stride, min((cell + 1) * stride, last + 1))
            apart = np.abs(points[:, None] - np.array(found, dtype=np.int64)) * q
            if period is not None:
                apart = np.minimum(apart, np.abs(period * depth - apart))
            # The block is open, so a point at exactly α/T stays free.
            points = points[(apart >= alpha * (1 - 1e-12)).all(axis=1)]
            if points.size:
                values = np.abs(
                    _fourier.at_points(times, coefficients, window[0] + points * spacing)
                )
                best = max(best, (float(values.max()), -int(points[values.argmax()])))
        else:
            if cells.size < n_cells:
                cells, bounds = highest_cells(min(n_cells, 8 * cells.size))
                continue
        if best[0] < 0:
            # The blocks cover the whole window: repeat the first peak, to be flagged by the caller.
            return window[0] + np.resize(found, n_peaks) * q / depth
        found.append(-best[1])
    return window[0] + np.array(found) * q / depth
