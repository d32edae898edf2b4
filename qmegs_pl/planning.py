"""Parameters and costs from prior knowledge. docs/planning.md derives every constant."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from scipy.special import erfcinv, ndtri

from . import _checks
from ._checks import Window
from .sampler import mean_time
from .signal import Cost

if TYPE_CHECKING:
    from .estimator import QMEGS

_REGIMES = ("gapless", "short_depth", "constant_depth")
# A complex error is bounded through its projections on 8 directions, which lose cos(π/8) at most.
_DIRECTIONS = 8
_PROJECTION = math.cos(math.pi / _DIRECTIONS)
# The root mean square of the times at sigma = 1, in units of the depth.
_RMS_TIME = 0.5396


@dataclass(frozen=True)
class Plan:
    """Arguments for `QMEGS`, and what they cost on average.

    Attributes:
        guaranteed: True if the failure probability is proved, for the paper's algorithm and an
            exact evolution. False if it is calibrated by simulation, for the refined fit.
    """

    regime: str
    guaranteed: bool
    n_eigenvalues: int
    depth: float
    n_samples: int
    sigma: float
    alpha: float
    q: float
    window: Window | None
    cost: Cost

    def estimator(self, **changes: Any) -> QMEGS:
        """The planned estimator. ``changes`` are further arguments, such as ``random_state``."""
        from .estimator import QMEGS

        names = ("n_eigenvalues", "depth", "n_samples", "sigma", "alpha", "q", "window")
        planned = {name: getattr(self, name) for name in names}
        planned["refine"] = not self.guaranteed
        return QMEGS(**planned | changes)

    def __str__(self) -> str:
        kind = "guaranteed by proof" if self.guaranteed else "calibrated by simulation"
        text = (
            f"{self.regime}, {kind}\n"
            f"  n_eigenvalues={self.n_eigenvalues}, depth={self.depth:.6g}, "
            f"n_samples={self.n_samples}, sigma={self.sigma:.3g}, alpha={self.alpha:.4g}, "
            f"q={self.q:.4g}, refine={not self.guaranteed}\n  cost: {self.cost}"
        )
        if self.n_samples > _checks.MAX_SAMPLES:
            text += f"\n  n_samples is past the estimator's limit of {_checks.MAX_SAMPLES:,}."
        return text


@dataclass(frozen=True)
class _Prior:
    precision: float
    p_min: float
    p_tail: float
    failure: float
    n_peaks: int
    width: float
    gap: float
    regime: str
    integer: bool


def plan(
    precision: float,
    p_min: float,
    p_tail: float,
    *,
    failure_probability: float = 0.05,
    gap: float | None = None,
    tail_gap: float | None = None,
    regime: str | None = None,
    n_eigenvalues: int | None = None,
    window: Window | None = None,
    integer_times: bool = False,
    guaranteed: bool = True,
) -> Plan:
    """Plan a run that puts every dominant eigenvalue within ``precision`` of a reported one.

    Args:
        precision: The error ε to stay within.
        p_min: A lower bound on each dominant eigenvalue's weight.
        p_tail: An upper bound on the weight of all the others together, below ``p_min``.
        failure_probability: The chance η of a larger error.
        gap: A lower bound on the distance between dominant eigenvalues.
        tail_gap: A lower bound on the distance from a dominant eigenvalue to any other.
        regime: ``"gapless"`` (the paper's Theorem 1), ``"short_depth"`` (Theorem 2, which needs
            ``gap``) or ``"constant_depth"`` (Theorem 3, which needs ``tail_gap``). None takes the
            last of these that the given gaps allow.
        n_eigenvalues: An upper bound on the number of dominant eigenvalues. None takes 1 / p_min.
        window: Bounds on the spectrum. None leaves them to the source, and plans for a width of
            2π. The samples grow only with the logarithm of the width.
        integer_times: Whether the source is a black box. Its theorem is the gapless one.
        guaranteed: True for proved constants. False for far cheaper, calibrated ones.
    """
    precision = _checks.positive("precision", precision)
    p_min = _checks.positive("p_min", p_min)
    p_tail = _checks.fraction("p_tail", p_tail, closed=True)
    if not p_tail < p_min <= 1:
        raise ValueError(f"The method needs p_tail < p_min ≤ 1, but got {p_tail:g} and {p_min:g}.")
    given = {"gap": gap, "tail_gap": tail_gap}
    gaps = {name: _checks.positive(name, v) for name, v in given.items() if v is not None}
    proved_for_powers = integer_times and guaranteed
    if regime is None:
        regime = _REGIMES[0 if proved_for_powers or not gaps else 1 + ("tail_gap" in gaps)]
    _checks.choice("regime", regime, _REGIMES)
    if regime != "gapless" and proved_for_powers:
        raise ValueError("For integer powers, only the gapless regime has a proof.")
    if (regime == "short_depth" and not gaps) or (regime == "constant_depth" and not tail_gap):
        needed = "gap" if regime == "short_depth" else "tail_gap"
        raise ValueError(f"The {regime} regime needs {needed}.")
    window = None if integer_times or window is None else _checks.window(window)
    most = int(1 / p_min + 1e-9)
    prior = _Prior(
        precision,
        p_min,
        p_tail,
        _checks.fraction("failure_probability", failure_probability),
        most if n_eigenvalues is None else _checks.count("n_eigenvalues", n_eigenvalues),
        window[1] - window[0] if window else 2 * math.pi,
        gaps.get("gap", tail_gap or 0.0)
        if regime == "short_depth"
        else min(gaps.values(), default=0),
        regime,
        bool(integer_times),
    )
    depth, samples, sigma, alpha, q = (_proved if guaranteed else _calibrated)(prior)
    n = math.ceil(samples)
    cost = Cost(sigma * depth, 2 * n * mean_time(depth, sigma, prior.integer), 2 * n, 2 * n)
    return Plan(regime, bool(guaranteed), prior.n_peaks, depth, n, sigma, alpha, q, window, cost)


def _proved(prior: _Prior) -> tuple[float, float, float, float, float]:
    """T, N, σ, α and q. The margin p_min - p_tail is shared out among the sources of error."""
    margin = prior.p_min - prior.p_tail
    p = prior.p_min
    alpha = math.sqrt(18 * math.log(10.1 / margin))
    q = min(math.sqrt(-2 * math.log1p(-margin / (20 * p))), alpha / 4)
    sigma = math.sqrt(2) * float(erfcinv(margin / 40))
    if prior.regime == "gapless":
        q = alpha / math.ceil(alpha / q)
        depth = max((alpha + q * prior.integer) / prior.precision, alpha * prior.integer)
        samples = _hoeffding(0.37 * margin, prior.width * depth / q + 1, prior.failure)
        return depth, samples, sigma + prior.integer / depth, alpha, q

    # A peak's offset is at most q/2 + gain × (slope of the tail + slope of the sampling error).
    near_tail = prior.p_tail if prior.regime == "short_depth" else 0.0
    others = math.exp(-(alpha**2) / 2)
    level = margin / 8 + margin / 20
    floor = math.exp(-(q**2) / 8) - (near_tail + others + 2 * level) / p
    gain = 2 / (p * floor * math.sqrt(1 - (level / (p * floor)) ** 2))
    fixed = near_tail * math.exp(-0.5) + alpha * others
    # The noise's slope is allowed to be half the tail's, and the grid takes a tenth of the error.
    depth = max((4 * alpha / 3 + q) / prior.gap, 1.5 * gain * fixed / (0.9 * prior.precision))
    slope = min(0.9 * prior.precision * depth / gain - fixed, 1.0)
    q = alpha / math.ceil(alpha / min(q, 0.2 * prior.precision * depth))
    sigma = max(sigma, math.sqrt(2 * math.log(20 / slope)))
    noise = 0.9 * slope * _PROJECTION
    pairs = prior.n_peaks * (2 * alpha / (3 * q) + 1)
    bernstein = (4 + 4 * math.sqrt(2) * sigma * noise / 3) / noise**2
    samples = max(
        _hoeffding(margin / 8, prior.width * depth / q + 1, prior.failure / 2),
        bernstein * math.log(2 * _DIRECTIONS * pairs / prior.failure),
    )
    return depth, samples, sigma, alpha, q


def _hoeffding(error: float, points: float, failure: float) -> float:
    """The samples that keep the filter within an error of its mean at all the points."""
    return 4 * math.log(_DIRECTIONS * points / failure) / (error * _PROJECTION) ** 2


def _calibrated(prior: _Prior) -> tuple[float, float, float, float, float]:
    """The refined fit has standard errors of 1 / sqrt(N) in weight, and 1 / (p·t_rms·sqrt(N))."""
    errors = -float(ndtri(prior.failure / (4 * prior.n_peaks)))
    p = prior.p_min
    depth = 4 / prior.precision
    # A peak must clear the noise's highest bump, and outrank the tail's heaviest eigenvalue.
    bump = math.sqrt(2 * math.log(10 * (prior.width * depth + 10)))
    samples = max((bump + errors) / p, math.sqrt(2) * errors / (p - prior.p_tail)) ** 2
    if prior.regime != "gapless":
        shift = 2 * prior.p_tail / p if prior.regime == "short_depth" else 0.0
        depth = 10 / prior.gap
        if prior.regime == "short_depth":
            depth = max(depth, (shift + errors / (p * _RMS_TIME * samples**0.5)) / prior.precision)
        samples = max(samples, (errors / (p * _RMS_TIME * (prior.precision * depth - shift))) ** 2)
    return max(depth, 32 * prior.integer), samples, 1.0, 5.0, 0.05
