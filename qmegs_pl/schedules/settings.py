"""An estimator's arguments, checked."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

from .. import _checks
from .._checks import Window
from ..inference.advice import advised
from ..inference.analysis import analyse, signal_depth
from ..inference.options import EnergyRanges, FitOptions
from ..inference.result import Result
from ..inference.round_fit import RoundFit, fit_rounds
from ..inference.steps import at_step, steps_of
from ..round import Known
from ..signal import Signal, check_one_state, count_states, mean_signal
from ..sources.base import n_states

# The paper's N.
_DEFAULT_SAMPLES = 500
# Just inside chemical accuracy, if energies are in hartree.
_DEFAULT_PRECISION = 1e-3
# The joint fit takes time cubic in the number of peaks.
_MAX_EIGENVALUES = 200


@dataclass(frozen=True)
class Settings:
    """The arguments of `QMEGS` in plain form. ``shots`` is 0 for exact means.

    ``ranked`` is for `QFAMES`, whose peaks have multiplicities. ``ideal`` is for a source that is
    known to have no noise but its shots.
    """

    n_eigenvalues: int | None
    precision: float | None
    depth: float | None
    n_samples: int | None
    shots: int
    sigma: float
    alpha: float
    q: float
    window: Window | None
    refine: bool
    schedule: str
    min_weight: float
    decay: bool
    confidence: float
    gap: float | None = None
    lowest: bool = False
    ranked: bool = False
    ideal: bool = False

    @classmethod
    def of(cls, given: dict[str, Any], ranked: bool) -> Settings:
        def optional(check: Any, name: str, **limits: int) -> Any:
            return None if given[name] is None else check(name, given[name], **limits)

        _checks.choice("refine", given["refine"], (True, False))
        _checks.choice("decay", given["decay"], (True, False))
        _checks.choice("schedule", given["schedule"], ("gaussian", "adaptive"))
        _checks.choice("which", given["which"], ("heaviest", "lowest"))
        if (lowest := given["which"] == "lowest") and not given["refine"]:
            raise ValueError(
                "refine=False runs the paper's plain search, which finds the strongest peaks and "
                'not the lowest. Set refine=True to use which="lowest".'
            )
        if ranked and not given["refine"]:
            raise ValueError(
                "refine=False runs the QMEGS paper's plain search, which cannot count a level's "
                "eigenvectors. Set refine=True."
            )
        count = optional(_checks.count, "n_eigenvalues", most=_MAX_EIGENVALUES)
        return cls(
            n_eigenvalues=count or 1 if lowest else count,
            precision=optional(_checks.positive, "precision"),
            depth=optional(_checks.positive, "depth"),
            n_samples=optional(_checks.count, "n_samples", most=_checks.MAX_SAMPLES),
            shots=_checks.shots(given["shots"]),
            sigma=_checks.positive("sigma", given["sigma"]),
            alpha=_checks.positive("alpha", given["alpha"]),
            q=_checks.positive("q", given["q"]),
            window=None if given["window"] is None else _checks.window(given["window"]),
            refine=bool(given["refine"]),
            schedule=given["schedule"],
            min_weight=_checks.fraction("min_weight", given["min_weight"], closed=True),
            decay=bool(given["decay"]),
            confidence=_checks.fraction("confidence", given["confidence"]),
            gap=optional(_checks.positive, "gap"),
            lowest=lowest,
            ranked=ranked,
        )

    def for_source(self, source: object) -> Settings:
        """The settings of an experiment, at the default precision if nothing sets a depth."""
        settings = self
        if not self.ranked:
            check_one_state(n_states(source))
        elif n_states(source) > 1 and self.schedule == "adaptive" and not self.precision:
            raise ValueError("The adaptive schedule is for one state. Give a precision instead.")
        if self.depth is None and self.precision is None:
            low, high = self.window or getattr(source, "window", None) or (0.0, 1.0)
            width = high - low or 1.0
            settings = replace(
                self, precision=min(max(_DEFAULT_PRECISION, 1e-7 * width), 1e-3 * width)
            )
        if settings.in_rounds and not self.refine:
            raise ValueError(
                "refine=False runs the paper's plain search, which needs a depth, no precision and "
                "schedule='gaussian'. Give those, or set refine=True."
            )
        return settings

    @property
    def in_rounds(self) -> bool:
        return self.precision is not None or self.schedule == "adaptive"

    @property
    def samples(self) -> int:
        return self.n_samples or _DEFAULT_SAMPLES

    @property
    def given_depth(self) -> float:
        assert self.depth is not None
        return self.depth

    @property
    def given_precision(self) -> float:
        assert self.precision is not None
        return self.precision

    @property
    def request(self) -> list[object]:
        """The settings that identify a run in a checkpoint.

        The gap is not one of them, so that stating it later keeps the rounds already paid for.
        """
        request: list[object] = [self.depth, self.samples, self.shots, self.sigma]
        if self.in_rounds:
            request += [self.precision, self.schedule, self.n_samples, self.n_eigenvalues]
            request += [self.window, self.min_weight, self.decay, self.confidence]
            request += ["lowest"] * self.lowest
        return request

    def known(self, bounds: Window | None) -> Known:
        """What the signal of a source with these bounds is to remember."""
        window = self.window or bounds
        return Known(window=window, bounds=self.window and bounds, precision=self.precision)

    def fit_options(self, signal: Signal) -> FitOptions:
        return FitOptions(
            **asdict(EnergyRanges.of(signal, self.window)),
            n_eigenvalues=self.n_eigenvalues,
            min_weight=self.min_weight,
            decay=self.decay,
            confidence=self.confidence,
            lowest=self.lowest,
            gap=self.gap,
            ideal=self.ideal,
        )

    def fit_step(self, signal: Signal, step: float, known: RoundFit | None = None) -> RoundFit:
        """The fit to a signal's rows at one Trotter step, given any to their first rounds."""
        part = mean_signal(at_step(signal, step))
        return fit_rounds(part, self.fit_options(part), known)

    def analyse(self, signal: Signal, known: dict[float, RoundFit] | None = None) -> Result:
        """The signal's peaks, with no warnings yet. ``known`` holds a run's fits, by step."""
        if not signal.times.any():
            raise ValueError(
                "Every time in the signal is 0, which says nothing about energies. Measure at "
                "other times too."
            )
        if not self.ranked:
            check_one_state(count_states(signal))
        given_depth = None if signal.rounds.any() or signal.precision else self.depth
        return analyse(
            signal,
            [self.fit_step(signal, step, (known or {}).get(step)) for step in steps_of(signal)],
            depth=given_depth or signal_depth(signal),
            alpha=self.alpha,
            q=None if self.refine else self.q,
            ranked=self.ranked,
            precision=self.precision or signal.precision,
        )

    def result(self, signal: Signal) -> Result:
        """The peaks of a signal that is already measured, with their warnings."""
        return advised(self.analyse(signal))
