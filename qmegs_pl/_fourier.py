"""Sums F(θ) = Σ c_n exp(iθt_n), on grids by non-uniform FFT and elsewhere directly."""

from collections.abc import Iterator

import finufft
import numpy as np

from ._checks import Array

# Grid points of one transform. This bounds memory at about 100 MiB for any window.
_CHUNK = 2**20
# The modes of one transform. With 1.25-fold oversampling, this fills an FFT of 2^13.
_MODES = 6552
# Below this many products, a direct sum beats planning a transform.
_DIRECT = 2**13
# For a transform with no grid on either side, that is this many, plus some for each radian of the
# largest phase E·t.
_DIRECT_OFF_GRID = 2**20
_PRODUCTS_A_RADIAN = 20
# That transform's tolerance. FINUFFT refuses one finer than the rounding of the phases.
_TOLERANCE = 1e-13
_ROUNDING_A_RADIAN = 2e-15


def at_points(times: Array, coefficients: Array, energies: Array) -> Array:
    """F at any energies, by the direct sum."""
    flat = energies.ravel()
    values = np.empty(flat.size, complex)
    size = max(1, _CHUNK // times.size)
    for start in range(0, flat.size, size):
        phases = np.outer(flat[start : start + size], times)
        values[start : start + size] = np.exp(1j * phases) @ coefficients
    return values.reshape(energies.shape)


def exponential_sum(energies: Array, weights: Array, times: Array) -> Array:
    """Σ w·exp(-iEt) at each time, by a non-uniform FFT where that is cheaper."""
    largest_phase = np.abs(energies).max() * np.abs(times).max(initial=0)
    break_even = _DIRECT_OFF_GRID + _PRODUCTS_A_RADIAN * largest_phase
    if energies.size * times.size < break_even or largest_phase > _CHUNK:
        return at_points(-energies, weights, times)
    tolerance = max(_TOLERANCE, _ROUNDING_A_RADIAN * largest_phase)
    return finufft.nufft1d3(
        energies, weights + 0j, times, eps=tolerance, isign=-1, nthreads=1, upsampfac=2.0
    )


def on_grid(
    times: Array, coefficients: Array, start: float, spacing: float, size: int, *, accuracy: float
) -> Array:
    """F at start + j·spacing for j < size, to within ``accuracy`` × Σ\\|c_n|."""
    if size * times.size <= _DIRECT:
        return at_points(times, coefficients, start + spacing * np.arange(size))
    # Several short transforms stay in cache, and plan far faster than one long one.
    modes = min(size, max(_MODES, 6 * times.size))
    strengths = np.empty((-(-size // modes), times.size), complex)
    strengths[0] = coefficients * np.exp(1j * (start + spacing * (modes // 2)) * times)
    strengths[1:] = np.exp(1j * spacing * modes * times)
    values = finufft.nufft1d1(
        spacing * times,
        np.cumprod(strengths, axis=0, out=strengths),
        modes,
        eps=accuracy / 4,
        isign=1,
        nthreads=1,
        upsampfac=1.25,
    )
    return values.ravel()[:size]


def chunks(size: int) -> Iterator[tuple[int, int]]:
    """The first index and length of each piece of a grid. Neighbours share one point."""
    for first in range(0, max(size - 1, 1), _CHUNK - 1):
        yield first, min(_CHUNK, size - first)
