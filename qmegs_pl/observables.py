"""An observable's value in each fitted eigenstate."""

from dataclasses import dataclass, field

import numpy as np

from . import _checks
from ._checks import Window
from .errors import warn
from .execution.bill import Bill
from .execution.runner import Options, Runner
from .inference.estimate import Estimate
from .inference.peaks import Peak
from .inference.result import Result
from .inference.slopes import STENCIL, Slope
from .io.checkpoint import stored_part
from .schedules import aim_of, response
from .schedules.settings import Settings
from .signal import Signal
from .sources.base import is_ours
from .sources.hadamard import HadamardTest
from .sources.perturbed import Perturbed

# The default precision, as a share of the observable's spread.
_PRECISION = 0.02
_REASONS = {
    "degenerate": "splits or mixes with another level under the observable, even at a small "
    "strength, so it has no one value. It is degenerate or nearly so, unless this is not the "
    "source that was fitted.",
    "lost": "was not found again with the observable added. Is this the source that was fitted?",
}


@dataclass(frozen=True)
class Observation:
    """⟨O⟩ in one eigenstate.

    Attributes:
        eigenvalue: The fitted level's energy.
        value: The estimate, or NaN if the peak is seen not to be one level. If it holds several
            that cannot be told apart, this is ⟨O⟩ in the state's own part in them.
        stderr: Its statistical standard error.
        interval: A confidence interval. It reaches the sum of ``errors`` to each side, within the
            bounds of O. With no value, it holds all that O can be.
        flags: Reasons for care: the fitted peak's own, and ``"degenerate"`` or ``"lost"``.
        errors: The size of each part of the interval, by name. ``"curvature"`` is for the terms
            of higher order in the strength, and the others are as for a peak.
        bill: What the whole call ran, for all the peaks together.
        signals: Its data: the signal of H + strength·O, by strength.
    """

    eigenvalue: float
    value: float
    stderr: float
    interval: tuple[float, float]
    flags: tuple[str, ...]
    errors: dict[str, float] = field(hash=False)
    bill: Bill = field(repr=False)
    signals: dict[float, Signal] = field(repr=False, hash=False)

    def __str__(self) -> str:
        flags = f" ({', '.join(self.flags)})" if self.flags else ""
        if np.isnan(self.value):
            return f"no value{flags}"
        # The half-width is rounded up, and also covers the rounding of the value.
        half = sum(self.errors.values())
        places = max(1 - int(np.floor(np.log10(half))), 0) if half else 12
        half += abs(round(self.value, places) - self.value) * bool(half)
        return f"{self.value:.{places}f} ± {np.ceil(half * 10**places) / 10**places:g}{flags}"


def observe(
    fitted: Result,
    settings: Settings,
    source: object,
    observable: object,
    precision: float | None,
    rng: np.random.Generator,
    options: Options,
) -> list[Observation]:
    if not (is_ours(source) and isinstance(source, HadamardTest)):
        raise TypeError(f"observe needs a HadamardTest, but got {type(source).__name__}.")
    root = Perturbed(source, observable)
    if precision is None:
        precision = _PRECISION * root.spread
    else:
        precision = _checks.positive("precision", precision)
    levels = {
        k: cluster
        for k, (budget, cluster) in enumerate(zip(fitted.budgets, fitted.clusters, strict=True))
        if cluster and not (budget.insignificant or budget.unresolved or budget.ambiguous)
    }
    constant = Slope(Estimate(value=root.values[0], stderr=0.0, shots=0.0))
    found: dict[int, Slope | str] = dict.fromkeys(levels, constant)
    warnings: list[str] = []
    bill = Bill()
    signals: dict[float, Signal] = {}
    if levels and root.spread:
        # A precision wider than the observable's range would ask for no depth at all.
        aimed = min(precision, root.spread / 4)
        strength = _stored_strength(options) or response.first_strength(
            root, fitted, [*levels.values()]
        )
        aim = aim_of(aimed * strength / 2, options)
        root.begin(strength, response.tolerance(aimed, strength), aim)
        with Runner(root, rng, options, [settings.request, aimed, [*levels]]) as runner:
            experiments = response.Response(runner, root, settings, fitted, aimed)
            experiments.run([*levels], strength)
        found = experiments.found
        warnings = experiments.warnings
        bill = runner.receipt().bill
        signals = runner.signals
    observations = []
    for k, peak in enumerate(fitted.peaks):
        warnings += _doubts(peak, found.get(k), precision)
        observations.append(_observation(peak, found.get(k), root.values, bill, signals))
    for message in dict.fromkeys(warnings):
        warn(message)
    return observations


def _stored_strength(options: Options) -> float | None:
    """The strength with which a checkpoint began. The fit that set it may since have changed."""
    begun = stored_part(options.checkpoint, len(options.spent), whole=True)
    return begun.rounds[0].strength / STENCIL[0] if begun and begun.rounds else None


def _observation(
    peak: Peak, found: Slope | str | None, bounds: Window, bill: Bill, signals: dict[float, Signal]
) -> Observation:
    if not isinstance(found, Slope):
        flags = (*peak.flags, found) if found else peak.flags
        return Observation(peak.eigenvalue, np.nan, np.nan, bounds, flags, {}, bill, signals)
    estimate = found.estimate
    ends = estimate.value + estimate.half_width * np.array([-1, 0, 1])
    low, value, high = np.clip(ends, *bounds).tolist()
    return Observation(
        eigenvalue=peak.eigenvalue,
        value=value,
        stderr=estimate.stderr,
        interval=(low, high),
        flags=tuple(dict.fromkeys(peak.flags + found.flags)),
        errors=estimate.errors,
        bill=bill,
        signals=signals,
    )


def _doubts(peak: Peak, found: Slope | str | None, precision: float) -> list[str]:
    name = f"The peak at {peak.eigenvalue:.6g}"
    if not isinstance(found, Slope):
        unfit = f"is {' and '.join(peak.flags)}, so it has no value."
        return [f"{name} {_REASONS[found] if found else unfit}"]
    doubts = []
    half = found.estimate.half_width
    if half > precision:
        coarse = found.estimate.trotter > half / 2
        doubts.append(
            f"{name} did not reach the precision of {precision:g}: its value is ±{half:.2g}."
            + " Most of that is the bound on Trotter error. Leave the step at None." * coarse
        )
    if flags := " and ".join(dict.fromkeys(peak.flags + found.flags)):
        doubts.append(
            f"{name} is {flags}, with or without the observable, so its value needs care."
        )
    return doubts
