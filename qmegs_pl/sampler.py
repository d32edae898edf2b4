"""Evolution times drawn from the paper's truncated Gaussians."""

import numpy as np
from scipy.special import erf, erfinv

from . import _checks
from ._checks import Array, Seed

__all__ = ["integer_times", "real_times"]

# exp(-x^2 / 2) is below 1e-17 past this many widths, so no draw can land there.
_REACH = 9.0
# Past 2^53 a float no longer holds every integer.
_MAX_POWER = 2**53


def real_times(
    n: int, depth: float, *, sigma: float = 1.0, tail: str = "resample", random_state: Seed = None
) -> Array:
    """Draw times with density a(t) ∝ exp(-t² / 2T²) on \\|t| ≤ σT.

    Args:
        n: The number of times.
        depth: The Gaussian's width T.
        sigma: The truncation σ, in units of ``depth``.
        tail: What becomes of the mass beyond σT. ``"resample"`` renormalises, as the authors'
            experiments do. ``"zero"`` moves it to t = 0, as the paper's density does.
        random_state: A seed or generator.
    """
    n, depth, sigma, rng = _checked(n, depth, sigma, tail, random_state)
    inside = erf(sigma / np.sqrt(2))
    draws = np.sqrt(2) * erfinv(rng.uniform(-inside, inside, n))
    times = depth * np.clip(draws, -sigma, sigma)
    if tail == "zero":
        times[rng.random(n) >= inside] = 0.0
    return times


def integer_times(
    n: int, depth: float, *, sigma: float = 1.0, tail: str = "resample", random_state: Seed = None
) -> Array:
    """Draw integer powers with probability a(k) ∝ exp(-k² / 2T²) on \\|k| ≤ σT.

    These are the Fourier coefficients of the paper's periodic Gaussian. The arguments are those of
    `real_times`. Time and memory do not grow with ``depth``.
    """
    n, depth, sigma, rng = _checked(n, depth, sigma, tail, random_state)
    if _REACH * depth > _MAX_POWER:
        raise ValueError(f"depth is {depth:g}, past the limit of {_MAX_POWER / _REACH:.0e}.")
    # The factor keeps a product such as 0.29 * 100 from rounding down to 28.
    cut = int(min(sigma, _REACH) * depth * (1 + 1e-15))
    if tail == "resample":
        return _discrete_gaussian(n, depth, cut, rng)
    powers = _discrete_gaussian(n, depth, int(_REACH * depth), rng)
    return np.where(np.abs(powers) > cut, 0, powers)


def mean_time(depth: float, sigma: float, integer: bool) -> float:
    """The mean of \\|t| with ``tail="resample"``."""
    if integer and sigma * depth < 1e5:
        powers = np.arange(-int(sigma * depth), int(sigma * depth) + 1)
        return float(np.average(np.abs(powers), weights=np.exp(-0.5 * (powers / depth) ** 2)))
    return float(depth * np.sqrt(2 / np.pi) * -np.expm1(-(sigma**2) / 2) / erf(sigma / np.sqrt(2)))


def _discrete_gaussian(n: int, width: float, cut: int, rng: np.random.Generator) -> Array:
    """Exact rejection sampling from a uniform proposal, which keeps one draw in 8 or more."""
    powers = np.empty(0, dtype=np.int64)
    while powers.size < n:
        proposed = rng.integers(-cut, cut, size=2 * (n - powers.size) + 16, endpoint=True)
        kept = rng.random(proposed.size) < np.exp(-0.5 * (proposed / width) ** 2)
        powers = np.concatenate([powers, proposed[kept]])
    return powers[:n]


def _checked(
    n: int, depth: float, sigma: float, tail: str, random_state: Seed
) -> tuple[int, float, float, np.random.Generator]:
    _checks.choice("tail", tail, ("resample", "zero"))
    return (
        _checks.count("n", n, most=_checks.MAX_SAMPLES),
        _checks.positive("depth", depth),
        _checks.positive("sigma", sigma),
        _checks.generator(random_state),
    )
