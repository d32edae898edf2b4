"""Parameters and costs from prior knowledge. docs/planning.md derives every constant."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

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
# Calibrated by simulation: the depth times the precision with no gap, the depth times a gap, and
# the least depth for integer powers.
_DEPTH_TIMES_PRECISION = 4
_DEPTH_TIMES_GAP = 10
_LEAST_INTEGER_DEPTH = 32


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


class _Parameters(NamedTuple):
    """The paper's T, N, σ, α and q."""

    depth: float
    n_samples: float
    sigma: float
    alpha: float
    q: float


@dataclass(frozen=True, kw_only=True)
class _Prior:
    """The checked arguments of `plan`. ``width`` is the window's, and ``gap`` the regime's own."""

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
        raise ValueError(
            f"The method needs p_tail < p_min ≤ 1, but got {p_tail:g} and {p_min:g}. That is, each "
            "wanted level must have more weight in the state than all the other levels together."
        )
    given = {"gap": gap, "tail_gap": tail_gap}
    gaps = {name: _checks.positive(name, v) for name, v in given.items() if v is not None}
    proved_for_powers = integer_times and guaranteed
    if regime is None:
        regime = _REGIMES[0 if proved_for_powers or not gaps else 1 + ("tail_gap" in gaps)]
    _checks.choice("regime", regime, _REGIMES)
    if regime != "gapless" and proved_for_powers:
        raise ValueError(
            "For integer powers, only the gapless regime has a proof. Use regime='gapless', or "
            "guaranteed=False."
        )
    if (regime == "short_depth" and not gaps) or (regime == "constant_depth" and not tail_gap):
        needed = "gap" if regime == "short_depth" else "tail_gap"
        raise ValueError(
            f"The {regime} regime needs {needed}, a lower bound on the distance between levels. "
            "If none is known, use regime='gapless'."
        )
    window = None if integer_times or window is None else _checks.window(window)
    most = int(1 / p_min + 1e-9)
    least_gap = min(gaps.values(), default=0)
    prior = _Prior(
        precision=precision,
        p_min=p_min,
        p_tail=p_tail,
        failure=_checks.fraction("failure_probability", failure_probability),
        n_peaks=most if n_eigenvalues is None else _checks.count("n_eigenvalues", n_eigenvalues),
        width=window[1] - window[0] if window else 2 * math.pi,
        gap=gaps.get("gap", least_gap) if regime == "short_depth" else least_gap,
        regime=regime,
        integer=bool(integer_times),
    )
    depth, samples, sigma, alpha, q = (_proved if guaranteed else _calibrated)(prior)
    n = math.ceil(samples)
    cost = Cost(sigma * depth, 2 * n * mean_time(depth, sigma, prior.integer), 2 * n, 2 * n)
    return Plan(regime, bool(guaranteed), prior.n_peaks, depth, n, sigma, alpha, q, window, cost)


def _proved(prior: _Prior) -> _Parameters:
    """The parameters for which the paper's proofs hold, with their constants made explicit.

    The margin g = p_min - p_tail is shared out: g/20 to the grid, which sets q; g/10 to the other
    peaks, which sets α; twice g/20 to the cut-off of the times, which sets σ; and twice 0.37·g to
    sampling, which sets N.
    """
    margin = prior.p_min - prior.p_tail
    p = prior.p_min
    alpha = math.sqrt(18 * math.log(10.1 / margin))
    q = min(math.sqrt(-2 * math.log1p(-margin / (20 * p))), alpha / 4)
    sigma = math.sqrt(2) * float(erfcinv(margin / 40))
    if prior.regime == "gapless":
        q = alpha / math.ceil(alpha / q)
        depth = max((alpha + q * prior.integer) / prior.precision, alpha * prior.integer)
        samples = _hoeffding(0.37 * margin, prior.width * depth / q + 1, prior.failure)
        return _Parameters(depth, samples, sigma + prior.integer / depth, alpha, q)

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
    return _Parameters(depth, samples, sigma, alpha, q)


def _hoeffding(error: float, points: float, failure: float) -> float:
    """N = 4·ln(8J/η) / (δ·cos(π/8))², by Hoeffding's inequality and a union bound.

    Args:
        error: The most δ by which the filter may differ from its mean.
        points: The number J of grid points at which that must hold.
        failure: The chance η that it does not.
    """
    return 4 * math.log(_DIRECTIONS * points / failure) / (error * _PROJECTION) ** 2


def _calibrated(prior: _Prior) -> _Parameters:
    """The parameters that keep z standard errors of the refined fit within the precision.

    For N samples and a level of weight p, those are 1/√N in weight and 1/(p·t_rms·√N) in energy.
    """
    z = -float(ndtri(prior.failure / (4 * prior.n_peaks)))
    p = prior.p_min
    depth = _DEPTH_TIMES_PRECISION / prior.precision
    # A peak must clear the noise's highest maximum, and outrank the tail's heaviest eigenvalue.
    z_noise = math.sqrt(2 * math.log(10 * (prior.width * depth + 10)))
    samples = max((z_noise + z) / p, math.sqrt(2) * z / (p - prior.p_tail)) ** 2
    if prior.regime != "gapless":
        shift = 2 * prior.p_tail / p if prior.regime == "short_depth" else 0.0
        depth = _DEPTH_TIMES_GAP / prior.gap
        if prior.regime == "short_depth":
            depth = max(depth, (shift + z / (p * _RMS_TIME * samples**0.5)) / prior.precision)
        samples = max(samples, (z / (p * _RMS_TIME * (prior.precision * depth - shift))) ** 2)
    depth = max(depth, _LEAST_INTEGER_DEPTH * prior.integer)
    return _Parameters(depth, samples, sigma=1.0, alpha=5.0, q=0.05)
