"""An estimator's arguments, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from . import _checks
from ._checks import Window
from .inference.analysis import Analysis, analyse, choose_window, signal_depth
from .inference.scope import Scope
from .signal import Signal

# The paper's N.
DEFAULT_SAMPLES = 500
# The joint fit takes time cubic in the number of peaks.
_MAX_EIGENVALUES = 200


@dataclass(frozen=True)
class Settings:
    """The arguments of `QMEGS` in plain form. ``shots`` is 0 for exact means."""

    n_eigenvalues: int | None
    depth: float | None
    n_samples: int | None
    shots: int
    sigma: float
    alpha: float
    q: float
    window: Window | None
    refine: bool
    min_weight: float
    decay: bool
    confidence: float

    @classmethod
    def of(cls, given: dict[str, Any]) -> Settings:
        def optional(check: Any, name: str, **limits: int) -> Any:
            return None if given[name] is None else check(name, given[name], **limits)

        _checks.choice("refine", given["refine"], (True, False))
        _checks.choice("decay", given["decay"], (True, False))
        return cls(
            n_eigenvalues=optional(_checks.count, "n_eigenvalues", most=_MAX_EIGENVALUES),
            depth=optional(_checks.positive, "depth"),
            n_samples=optional(_checks.count, "n_samples", most=_checks.MAX_SAMPLES),
            shots=_checks.shots(given["shots"]),
            sigma=_checks.positive("sigma", given["sigma"]),
            alpha=_checks.positive("alpha", given["alpha"]),
            q=_checks.positive("q", given["q"]),
            window=None if given["window"] is None else _checks.window(given["window"]),
            refine=bool(given["refine"]),
            min_weight=_checks.fraction("min_weight", given["min_weight"], closed=True),
            decay=bool(given["decay"]),
            confidence=_checks.fraction("confidence", given["confidence"]),
        )

    @property
    def request(self) -> list[Any]:
        """The settings that decide what is measured."""
        return [self.depth, self.n_samples or DEFAULT_SAMPLES, self.shots, self.sigma]

    def scope(self, signal: Signal) -> Scope:
        window, period = choose_window(signal, self.window)
        return Scope(
            window, period, self.n_eigenvalues, self.min_weight, self.decay, self.confidence
        )

    def analyse(self, signal: Signal) -> Analysis:
        depth = self.depth or signal_depth(signal)
        q = None if self.refine else self.q
        return analyse(signal, self.scope(signal), depth=depth, alpha=self.alpha, q=q)
