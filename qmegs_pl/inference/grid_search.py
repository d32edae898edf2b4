"""The paper's Algorithm 2, to the grid point, without evaluating the whole fine grid."""

from __future__ import annotations

import numpy as np

from .._checks import Array, Window
from ..signal import Signal
from . import filter as _filter

# Coarse spacing × t_max. At 0.5, G strays from a cell's chord by about 1% of a unit peak.
_COARSE = 0.5
_ACCURACY = 1e-6
# Fine points of one cell are evaluated at once; this stops a tiny q from filling memory.
_MAX_STRIDE = 2**14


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
    times, coefficients = signal.times, _filter.filter_coefficients(signal)
    spacing = q / depth
    last = int(np.floor((window[1] - window[0]) * depth / q))
    stride = int(np.clip(_COARSE / (signal.cost.t_max * spacing), 1, _MAX_STRIDE))
    n_cells = last // stride + 1
    _filter.check_grid(window, _COARSE / (stride * spacing))
    slack = np.abs(coefficients) @ ((stride * spacing * times) ** 2 / 8 + _ACCURACY)

    def highest_cells(most: int) -> tuple[Array, Array]:
        cells, bounds = np.empty(0, np.int64), np.empty(0)
        for first, size in _filter.chunks(n_cells + 1):
            start = window[0] + first * stride * spacing
            coarse = np.abs(
                _filter.on_grid(
                    times, coefficients, start, stride * spacing, size, accuracy=_ACCURACY
                )
            )
            cells = np.concatenate([cells, first + np.arange(size - 1)])
            bounds = np.concatenate([bounds, np.maximum(coarse[:-1], coarse[1:]) + slack])
            if cells.size > most:
                top = np.argpartition(bounds, -most)[-most:]
                cells, bounds = cells[top], bounds[top]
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
                    _filter.at_points(times, coefficients, window[0] + points * spacing)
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
