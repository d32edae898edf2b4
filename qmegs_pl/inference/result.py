"""All that a fit found. The summary, the plots and the command read this alone."""

from dataclasses import dataclass

from ..signal import Signal
from .clusters import Cluster
from .fit import Fit
from .options import FitOptions
from .peaks import Peak, PeakReader


@dataclass(frozen=True)
class Result:
    """Peaks in ascending order, each beside its cluster in the fit, if it has one."""

    peaks: tuple[Peak, ...]
    clusters: tuple[Cluster | None, ...]
    signal: Signal
    reader: PeakReader
    tail_weight: float
    detection_limit: float
    #: The fit after each round.
    fits: tuple[Fit, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    #: A line on the gates that the run took.
    gates: str = ""

    @property
    def fit(self) -> Fit:
        return self.reader.fit

    @property
    def scope(self) -> FitOptions:
        return self.reader.scope
