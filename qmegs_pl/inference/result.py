"""All that a fit found. The schedules, the summary, the plots and the command read this alone."""

from dataclasses import dataclass

from ..signal import Signal
from .clusters import Cluster
from .error_budget import ErrorBudget
from .fit import Fit
from .options import FitOptions
from .peaks import Peak, peak_of
from .round_fit import RoundFit
from .zero_step import budget_at_zero_step


@dataclass(frozen=True, kw_only=True)
class Result:
    """Peaks in ascending order, each beside its error budget and its cluster, if it has one.

    Attributes:
        main: The fit at the Trotter step that was searched, or at the only one.
        finer: The fits at any shorter steps.
        block: The theorem's alpha / depth.
        precision: The half-width that was asked for. It changes the warnings, and no interval.
        lack_of_fit: Why the model does not explain the data, if it does not.
        gates: A line on the gates that the run took.
    """

    peaks: tuple[Peak, ...]
    budgets: tuple[ErrorBudget, ...]
    clusters: tuple[Cluster | None, ...]
    signal: Signal
    main: RoundFit
    finer: tuple[RoundFit, ...]
    block: float
    precision: float | None
    lack_of_fit: str | None
    tail_weight: float
    detection_limit: float
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    gates: str = ""

    @property
    def fit(self) -> Fit:
        return self.main.fit

    @property
    def options(self) -> FitOptions:
        return self.main.options

    @property
    def real_budgets(self) -> list[ErrorBudget]:
        """The budgets of the peaks that the fit found, and that do not merely fill a count."""
        return [each for each in self.budgets if not each.placeholder]

    def peak(self, cluster: Cluster) -> Peak:
        """The peak of any of the fit's clusters, reported or not."""
        if cluster in self.clusters:
            return self.peaks[self.clusters.index(cluster)]
        return peak_of(budget_at_zero_step(cluster, self.main, self.finer), self.main, self.block)
