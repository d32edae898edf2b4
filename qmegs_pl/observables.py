"""An observable's value in each fitted eigenstate."""

from dataclasses import dataclass, field

import numpy as np

from . import _checks
from ._checks import Window
from .errors import warn
from .execution.bill import Bill, Budget
from .execution.runner import Options, Runner
from .inference.estimate import Estimate
from .inference.peaks import Peak
from .inference.result import Result
from .inference.slopes import STENCIL, Slope
from .io.checkpoint import stored_part
from .schedules import aim_of, response
from .schedules.rehearsal import Rehearsal, median_bill
from .schedules.settings import Settings
from .schedules.strength import first_strength, unheeded_distance
from .signal import Signal
from .sources.base import as_begun, is_ours
from .sources.hadamard import HadamardTest
from .sources.perturbed import Perturbed
from .sources.spectrum import Spectrum

# The default precision, as a share of the observable's spread.
_PRECISION = 0.02
# A coarser precision than this share of the spread would ask for no depth at all.
_COARSEST_PRECISION = 1 / 4
_REASONS = {
    "degenerate": "splits or mixes with another level when even a small multiple of the observable "
    "is added to H, so it has no one value. It is degenerate or nearly so, unless this is not the "
    "source that was fitted.",
    "lost": "was not found again with the observable added to H. Is this the source that was "
    "fitted?",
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
        return f"{self.value:z.{places}f} ± {np.ceil(half * 10**places) / 10**places:g}{flags}"


class _Request:
    """An observable, and the fitted levels in which it is wanted."""

    def __init__(
        self, fitted: Result, source: object, observable: object, precision: float | None
    ) -> None:
        if not (is_ours(source) and isinstance(source, HadamardTest)):
            raise TypeError(f"observe needs a HadamardTest, but got {type(source).__name__}.")
        self.fitted = fitted
        self.root = Perturbed(source, observable)
        self.precision = _PRECISION * self.root.spread
        if precision is not None:
            self.precision = _checks.positive("precision", precision)
        self.aimed = min(self.precision, _COARSEST_PRECISION * self.root.spread)
        pairs = enumerate(zip(fitted.budgets, fitted.clusters, strict=True))
        self.levels = {
            k: cluster
            for k, (budget, cluster) in pairs
            if cluster and not (budget.insignificant or budget.unresolved or budget.ambiguous)
        }

    @property
    def needs_shots(self) -> bool:
        return bool(self.levels and self.root.spread)

    def begin(self, options: Options) -> float:
        """Choose the formula, and return the first strength."""
        levels = [*self.levels.values()]
        strength = _stored_strength(options) or first_strength(self.root, self.fitted, levels)
        aim = aim_of(self.aimed * strength / 2, options)
        self.root.begin(strength, response.tolerance(self.aimed, strength), aim)
        return strength

    def run(self, runner: Runner, settings: Settings, strength: float) -> response.Response:
        experiments = response.Response(runner, self.root, settings, self.fitted, self.aimed)
        experiments.run([*self.levels], strength)
        return experiments


def observe(
    fitted: Result,
    settings: Settings,
    source: object,
    observable: object,
    precision: float | None,
    rng: np.random.Generator,
    options: Options,
) -> list[Observation]:
    """⟨O⟩ = dE/dλ for each fitted level, from its energy E under H + λ·O (Hellmann-Feynman)."""
    request = _Request(fitted, as_begun(source, options), observable, precision)
    root = request.root
    constant = Slope(Estimate(value=root.values[0], stderr=0.0, shots=0.0))
    found: dict[int, Slope | str] = dict.fromkeys(request.levels, constant)
    warnings: list[str] = []
    bill = Bill()
    signals: dict[float, Signal] = {}
    if request.needs_shots:
        strength = request.begin(options)
        if root.paid and not fitted.options.gap:
            warn(
                "With no gap stated, observe must allow for another level very close to each peak, "
                "which can take a hundred times the gates. If you know how far off the next level "
                "is, fit with gap=. dry_run(source, observable=...) gives the bill."
            )
        asked = [settings.request, request.aimed, [*request.levels]]
        with Runner(root, rng, options, asked) as runner:
            experiments = request.run(runner, settings, strength)
        found = experiments.found
        warnings = experiments.warnings
        bill = runner.receipt().bill
        signals = runner.signals
        if distance := unheeded_distance(root, fitted):
            warnings.append(
                f"The values assume that no other level lies within {distance:.2g} of a peak. "
                "State the distance that you know as gap=, and fit again."
            )
    observations = []
    for k, peak in enumerate(fitted.peaks):
        warnings += _warnings(peak, found.get(k), request.precision, fitted.options.gap)
        observations.append(_observation(peak, found.get(k), root.values, bill, signals))
    for message in dict.fromkeys(warnings):
        warn(message)
    return observations


def dry_run(
    fitted: Result,
    settings: Settings,
    source: object,
    observable: object,
    precision: float | None,
    rng: np.random.Generator,
    budget: Budget | None,
) -> Bill:
    """The bill of `observe`, rehearsed on the fitted levels, which all move alike."""
    request = _Request(fitted, source, observable, precision)
    if not request.needs_shots:
        return Bill()
    strength = request.begin(Options(budget=budget))
    model = fitted.fit.model
    weights = model.weights / max(model.weights.sum(), 1)
    # The fit's own energies hold the shift of its Trotter step.
    energies = model.energies.copy()
    for k, level in request.levels.items():
        energies[level.members] += fitted.budgets[k].value - level.energy
    guess = Spectrum(energies, weights, decay_rate=model.rate)
    rehearsal = Rehearsal(request.root, guess, slope=float(np.mean(request.root.values)))
    return median_bill(rehearsal, lambda each: request.run(each, settings, strength), rng, budget)


def _stored_strength(options: Options) -> float | None:
    """The strength with which a checkpoint began. The fit that set it may since have changed."""
    begun = stored_part(options.checkpoint, options.part_number, whole=True)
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


def _warnings(
    peak: Peak, found: Slope | str | None, precision: float, gap: float | None
) -> list[str]:
    name = f"The peak at {peak.eigenvalue:.6g}"
    if not isinstance(found, Slope):
        unfit = f"is {' and '.join(peak.flags)}, so it has no value."
        return [f"{name} {_REASONS[found] if found else unfit}"]
    messages = []
    half = found.estimate.half_width
    if half > precision:
        coarse = found.estimate.trotter > half / 2
        truncated = found.estimate.truncation > half / 2
        messages.append(
            f"{name} did not reach the precision of {precision:g}: its value is ±{half:.2g}."
            + " Most of that is the bound on Trotter error. Leave the step at None." * coarse
            + " Most of that is the tensor network's truncation. Raise max_bond_dim." * truncated
            + " If you know how far off the next level is, gap= makes this far cheaper." * (not gap)
        )
    if flags := " and ".join(dict.fromkeys(peak.flags + found.flags)):
        messages.append(
            f"{name} is {flags}, with or without the observable, so its value needs care."
        )
    return messages
