"""A peak's error budget: its interval, part by part, and the flags that are read off it.

The interval is how far the level can move, among the spectra that the user's assumptions allow,
before χ² rises by the square of the critical value. docs/method.md derives each part.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from .clusters import LEAST_SHARE, Cluster
from .estimate import Estimate
from .fit import Fit
from .level_noise import cross_terms, frequency_shift
from .neighbours import REACH_LOBES, Profile, fieller_reach, temple_shift, weinstein_reach
from .options import EnergyRanges
from .thresholds import ALPHA_DETECTION, ALPHA_GOF, Z_GOF, Z_STRICT
from .truncation import truncation_weight, truncation_z

# A peak is crowded if the levels around it could move it this many times as far as all else.
_CROWDED = 2.0
# An unequal doublet that passes for damping also moves the peak by its skew, which the fitted phase
# errors take up. This factor on its variance allows for that. Tuned on damped doublets.
_SKEW_MARGIN = 2.0
# The bound on truncation is linear in the rows' errors, which holds only while they are a small
# share of the peak's own signal.
_MOST_TRUNCATED_SHARE = 0.25


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """What an interval takes for granted. It comes from the request, and never from the outcome.

    Attributes:
        gap: No other level lies within this distance of the peak's. None assumes nothing.
        share: Without a gap, the interval covers any level that holds this share of the peak.
        reported_weight: Another level of this weight is to be a peak of its own.
        trotter_bound: The most that the product formula moves a level.
    """

    confidence: float
    gap: float | None = None
    share: float = 0.5
    reported_weight: float = 0.05
    trotter_bound: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What the search and the tests of the fit have found about a peak.

    Attributes:
        false_alarm: The chance that noise alone gives so strong a peak.
        alias: The distance to the farthest other energy that fits as well.
        lack_of_fit: Why the model does not explain the data, if it does not.
        lineshape_z: How far the peak's shape is from any level's, in standard errors.
        damped: Whether the signal decays, though the user did not say so.
        confounded_variance: A variance of levels that the fit may have taken for damping.
        splitting: With several states, how far an eigenvector's energy may be from the level's.
        independent: With several states, whether they tell the level from all those around it.
        nearest_level: An upper limit on the distance to a level that stands clear of the peak.
        seen_gap: The distance to the nearest other peak.
        z_scale: A factor of at most 1 on signs of a wrong shape, for a known systematic error.
    """

    false_alarm: float = 0.0
    alias: float = 0.0
    lack_of_fit: str | None = None
    lineshape_z: float = 0.0
    damped: bool = False
    confounded_variance: float = 0.0
    splitting: float = 0.0
    independent: bool = False
    nearest_level: float = np.inf
    seen_gap: float = np.inf
    z_scale: float = 1.0


@dataclass(frozen=True, kw_only=True)
class ErrorBudget(Estimate):
    """A peak's energy, the parts of its interval, and the outcomes of its tests.

    Attributes:
        splitting: The part of ``inside`` that lies between the eigenvectors of several states.
        uses_gap: Whether the interval rests on a stated gap.
        truncated: Whether truncation could have made the peak, or moved it past its interval.
        unpaired: Whether the peak was not found again at every Trotter step.
        placeholder: Whether it is no peak of the fit, and only fills the user's count.
    """

    weight: float
    false_alarm: float
    splitting: float = 0.0
    misfit: bool = False
    truncated: bool = False
    damped: bool = False
    unresolved: bool = False
    ambiguous: bool = False
    gap_violated: bool = False
    unpaired: bool = False
    uses_gap: bool = False
    placeholder: bool = False

    @property
    def insignificant(self) -> bool:
        return self.placeholder or self.false_alarm >= ALPHA_DETECTION

    @property
    def flags(self) -> tuple[str, ...]:
        crowded = self.around > _CROWDED * (
            self.shots + self.trotter + self.truncation + self.noise
        )
        table = {
            "misfit": self.misfit,
            "truncated": self.truncated,
            "damped": self.damped,
            "unresolved": self.unresolved,
            # With a stated gap, the levels around a peak are no surprise.
            "crowded": crowded and not (self.unresolved or self.uses_gap),
            "gap_violated": self.gap_violated,
            "ambiguous": self.ambiguous,
            "unpaired": self.unpaired,
            "insignificant": self.insignificant,
        }
        return tuple(name for name, raised in table.items() if raised)


def error_budget(
    fit: Fit, peak: Cluster, ranges: EnergyRanges, assumptions: Assumptions, evidence: Evidence
) -> ErrorBudget:
    """The error budget of one peak of a fit, to one state or to several.

    Truncation could move the data by some standard errors. Its part of the interval is what the
    other parts gain when the critical value is raised by that many.
    """
    budget = _budget(fit, peak, ranges, assumptions, evidence, slack=0.0)
    if not (slack := truncation_z(fit)):
        return budget
    wider = _budget(fit, peak, ranges, assumptions, evidence, slack=slack)
    gain = abs(wider.value - budget.value) + wider.half_width - budget.half_width
    return replace(
        budget,
        truncation=max(gain, slack * peak.stderr),
        truncated=truncation_weight(fit) > _MOST_TRUNCATED_SHARE * budget.weight,
    )


def _budget(
    fit: Fit,
    peak: Cluster,
    ranges: EnergyRanges,
    assumptions: Assumptions,
    evidence: Evidence,
    *,
    slack: float,
) -> ErrorBudget:
    """The budget with every critical value raised by a slack."""
    z = fit.critical_value(assumptions.confidence) + slack
    # The members of a level between several states are eigenvectors that were found to agree.
    several = peak.members.size > 1 and fit.rows.n_states == 1
    unresolved = several or evidence.z_scale * peak.width_z > Z_GOF
    inside = _inside(fit, peak, assumptions, evidence, unresolved, slack)
    around = 0.0 if evidence.independent else _around(fit, peak, ranges, z, least_radius=inside)
    # Levels that overlap a peak bend its shape, and the interval allows for them already.
    misshapen = not (around or unresolved) and evidence.z_scale * evidence.lineshape_z > Z_STRICT
    no_gap = ErrorBudget(
        value=peak.energy,
        weight=peak.weight,
        stderr=peak.stderr,
        shots=z * peak.stderr,
        around=around,
        inside=inside,
        alias=min(evidence.alias, ranges.width),
        trotter=assumptions.trotter_bound,
        noise=frequency_shift(fit.model.rate, evidence.seen_gap),
        false_alarm=evidence.false_alarm,
        splitting=evidence.splitting,
        misfit=bool(evidence.lack_of_fit or misshapen),
        damped=evidence.damped,
        unresolved=bool(unresolved),
        ambiguous=bool(evidence.alias > (0 if fit.fringes else fit.lobe / 2)),
    )
    if assumptions.gap is None:
        return no_gap
    return _with_gap(no_gap, fit, peak, ranges, assumptions, evidence, z)


def _inside(
    fit: Fit,
    peak: Cluster,
    assumptions: Assumptions,
    evidence: Evidence,
    unresolved: bool,
    slack: float,
) -> float:
    """How much farther than the shots allow a level may lie, if the peak holds several."""
    # Only a peak that is too wide counts against there being one level, so the test is one-sided.
    z = max(float(ndtri(assumptions.confidence)), 0.0)
    share = assumptions.share
    if unresolved:
        z = fit.critical_value(assumptions.confidence)
        share = LEAST_SHARE
    z += slack
    reach = weinstein_reach(
        stderr=peak.stderr,
        variance=peak.variance + evidence.confounded_variance,
        variance_stderr=peak.variance_stderr,
        share=share,
        z=z,
    )
    # The expansion in the variance holds within a lobe. A level beyond that is a peak of its own.
    unseen = min(reach - z * peak.stderr, fit.lobe)
    return max(unseen, float(np.abs(peak.offsets).max()), evidence.splitting)


def _around(fit: Fit, peak: Cluster, ranges: EnergyRanges, z: float, least_radius: float) -> float:
    """How much farther than the shots allow the levels around a peak may have moved it.

    They are the spectrum beyond half the distance to the nearest other component. Whatever is
    closer than that, or than ``least_radius``, is a part of the peak.
    """
    others = np.delete(fit.model.energies, np.append(peak.members, cross_terms(fit)))
    nearest = np.abs(ranges.difference(others, peak.energy)).min(initial=np.inf)
    if nearest >= REACH_LOBES * fit.lobe:
        return 0.0
    radius = max(nearest / 2, least_radius)
    profile = Profile(
        fit, ranges, members=peak.members, energy=peak.energy, weight=peak.weight, radius=radius
    )
    return float(np.clip(profile.reach(z) - z * peak.stderr, 0, fit.lobe))


def _with_gap(
    no_gap: ErrorBudget,
    fit: Fit,
    peak: Cluster,
    ranges: EnergyRanges,
    assumptions: Assumptions,
    evidence: Evidence,
    z: float,
) -> ErrorBudget:
    """The budget of one level with nothing else within the gap, where the data can use that.

    The budget with no gap stands if the data contradicts the gap, or is too shallow to gain by it.
    """
    assert assumptions.gap is not None
    # The product formula can move two levels towards each other.
    gap = assumptions.gap - 2 * assumptions.trotter_bound
    if gap <= 0:
        return no_gap
    weights = fit.weights[peak.members]
    own = np.abs(peak.offsets - peak.offsets[weights.argmax()]) < gap / 2
    weight = float(weights[own].sum())
    energy = peak.energy + float(weights[own] @ peak.offsets[own]) / weight
    # The gap is counted from the level, which is itself uncertain.
    radius = max(gap - Z_GOF * peak.stderr, gap / 2)
    profile = Profile(
        fit, ranges, members=peak.members, energy=energy, weight=weight, radius=radius
    )
    if evidence.nearest_level < gap or profile.inside_pvalue(evidence.z_scale) < ALPHA_GOF:
        return replace(no_gap, gap_violated=True)
    if peak.weight - weight >= assumptions.reported_weight:
        return no_gap
    reach = fieller_reach(profile.reach(z), weight=weight, weight_stderr=peak.weight_stderr, z=z)
    linear_shift = max(reach - no_gap.shots, 0)
    if gap < REACH_LOBES * fit.lobe:
        # A level just beyond so small a gap can pass for damping, however many shots there are.
        hidden_variance = _SKEW_MARGIN * evidence.confounded_variance
        linear_shift = max(linear_shift, hidden_variance / gap)
    around = temple_shift(linear_shift, gap)
    noise = frequency_shift(fit.model.rate, gap)
    if around + noise > no_gap.neighbours + no_gap.noise:
        return no_gap
    return replace(
        no_gap,
        value=energy,
        weight=weight,
        around=around,
        inside=0.0,
        noise=noise,
        splitting=0.0,
        unresolved=False,
        uses_gap=True,
    )
