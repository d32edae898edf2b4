"""What a schedule knows of one experiment after its latest round.

An *experiment* is one Hamiltonian at one Trotter step. Its state follows from its rounds alone, so
a resumed run carries on from whatever rounds a checkpoint holds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..execution.experiment import Experiment
from ..inference.clusters import Cluster
from ..inference.error_budget import ErrorBudget
from ..inference.goodness import overdispersed
from ..inference.model import DAMPING
from ..inference.noise import wald_z
from ..inference.pairing import ReferencePeaks, nearest_peak
from ..inference.round_fit import RoundFit
from ..inference.thresholds import Z_POSITIVE
from ..inference.zero_step import budget_beside
from ..round import Known, Round
from . import truncation
from .settings import Settings

# A peak that is about to split also looks damped. Only this many e-folds of decay stop a run.
_DECAY_THAT_STOPS = 2.5
# A fitted decay that is not significant is heeded once it comes to this many e-folds.
_DECAY_HEEDED = 0.5
# A run is at its cap once it has reached this share of it.
_AT_CAP = 0.9
#: At this depth × gap, a stated gap leaves an interval hardly wider than its shots make it.
GAP_RESOLVED = 5.0


@dataclass(frozen=True, eq=False)
class RunState:
    """One experiment of a run.

    Attributes:
        variant: What tells its rounds from those of the run's other experiments.
        cap: The longest time that the user, the budget and the vendor allow.
        reference: The peaks that it is to find again, if another experiment has found them.
        bounds_inside: Whether its intervals must allow for a second level in a peak, which the
            experiment of the reference may have done already.
        survey_cut: Whether a limit forbids the next round of the survey, or the next look for a
            revival.
    """

    settings: Settings
    experiment: Experiment
    variant: Known
    rounds: tuple[Round, ...]
    fitted: RoundFit
    cap: float = np.inf
    reference: ReferencePeaks | None = None
    bounds_inside: bool = True
    survey_cut: bool = False

    @property
    def depth(self) -> float:
        return self.fitted.depth

    @cached_property
    def targets(self) -> list[Cluster]:
        """The peaks that are to be reported, or that still might be."""
        fitted = self.fitted
        options = fitted.options
        if self.reference:
            found = (
                nearest_peak(each, fitted.clusters, options) for each in self.reference.targets
            )
            return list(dict.fromkeys(filter(None, found)))
        if options.n_eigenvalues is not None:
            return fitted.reported
        return [
            each
            for each in fitted.in_window
            if each.weight + each.weight_stderr >= options.min_weight
        ]

    @cached_property
    def budgets(self) -> list[ErrorBudget]:
        """The error budget of each target."""
        if self.reference and not self.bounds_inside:
            return [budget_beside(self.fitted, each, self.reference) for each in self.targets]
        return [self.fitted.budget(each) for each in self.targets]

    @property
    def counted(self) -> bool:
        """Whether as many peaks have been found as the user asked for."""
        return len(self.targets) == self.fitted.options.n_eigenvalues

    @property
    def gap(self) -> float | None:
        """The stated gap, unless the data contradicts it."""
        gap = self.settings.gap
        return gap if gap and not any(each.gap_violated for each in self.budgets) else None

    def resolves_gap(self, depth: float) -> bool:
        """Whether at this depth every peak is known to be one level, and apart from the others."""
        return (self.gap or 0.0) * depth >= GAP_RESOLVED

    @cached_property
    def overdispersed(self) -> bool:
        return overdispersed(self.fitted.fit)

    @cached_property
    def coherence_time(self) -> float:
        """The time past which damping makes shots a waste."""
        fit = self.fitted.fit
        rate = fit.model.rate
        faint = rate * self.depth < _DECAY_HEEDED and wald_z(fit, DAMPING) <= Z_POSITIVE
        return np.inf if faint or self.settings.ideal else 1 / rate

    def faithful_time(self, wanted: float) -> float:
        """The time past which truncation would spoil the precision, if that is short of one.

        It is never less than the depth that is already measured. A run at a depth keeps to that.
        """
        if (precision := self.settings.precision) is None:
            return np.inf
        weight = min((each.weight for each in self.targets), default=self.settings.min_weight)
        time = truncation.faithful_time(self.experiment, wanted, precision, weight)
        return max(time, self.depth)

    @cached_property
    def truncation_cap(self) -> float:
        """`faithful_time`, if the run has come that far. To look farther is to simulate farther."""
        return self.faithful_time(min(self.depth / _AT_CAP, self.cap))

    @property
    def deepest(self) -> float:
        """The longest time that is both allowed and useful."""
        return min(self.cap, self.coherence_time, self.truncation_cap)

    @property
    def capped(self) -> bool:
        return self.depth > _AT_CAP * self.deepest

    @cached_property
    def damped(self) -> RoundFit | None:
        """The fit whose decay keeps the run from going deeper, if there is one."""
        if self.settings.decay:
            return self.fitted if self.depth > _AT_CAP * self.coherence_time else None
        return self.fitted.with_undeclared_noise(_DECAY_THAT_STOPS)

    @property
    def died_away(self) -> bool:
        """Whether the signal has decayed, though the fit was not told to allow for that."""
        return not self.settings.decay and self.damped is not None

    def width(self, target: float) -> float:
        """The widest of the targets' half-widths, as far as further rounds could narrow them."""
        widths = (reducible(each, self.gap, target, self.capped) for each in self.budgets)
        return max(widths, default=0.0)


def reducible(budget: ErrorBudget, gap: float | None, target: float, shots_alone: bool) -> float:
    """The part of a half-width that further rounds at the same Trotter step could narrow.

    No round narrows the parts for truncation and for noise on the system's qubits. So the rest is
    scaled to meet the target when it fits beside them, or else when it is no larger.

    Args:
        gap: The stated gap, if it still holds.
        target: The half-width that is aimed at.
        shots_alone: Whether the depth is at its cap. The allowance for levels inside a peak then
            falls only as the fourth root of the shots, so it is not pursued, and stays in the
            reported interval. A gap turns it into Temple's inside² / gap, which is.
    """
    fixed = budget.noise + budget.truncation
    if not shots_alone:
        rest = budget.half_width - budget.trotter - fixed
    elif budget.unresolved and not gap:
        rest = budget.shots
    else:
        temple = budget.inside**2 / max(gap, target) if gap else 0.0
        rest = budget.shots + budget.alias + max(budget.around, budget.splitting, temple)
    return rest * target / max(target - fixed, fixed)
