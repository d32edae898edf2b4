"""What a result's reader should know. A warning marks a run that needs care, and a note informs."""

from collections.abc import Iterator

import numpy as np

from . import hardware
from .clusters import lobe
from .misfit import CLEAR, unlocated
from .model import DAMPING, PHASE
from .peaks import half_width
from .result import Result

#: Whether it is a warning, and the text.
Remark = tuple[bool, str]

_FLAGS = {
    "insignificant": "cannot be told from noise, and must not be quoted. Ask for fewer "
    "eigenvalues, or take more samples",
    "unresolved": "is wider than one eigenvalue can explain, so its interval covers a cluster. "
    "A greater depth would split it",
    "crowded": "has other levels within its own width, which could have moved it, so its interval "
    "is widened. A greater depth would clear it",
    "ambiguous": "has a rival position that fits almost as well, and its interval covers both. "
    "Measure both quadratures, at more distinct times",
    "window_edge": "lies at the edge of the window. Widen the window",
}


def remarks(result: Result) -> Iterator[Remark]:
    for each in (_peaks, _hardware, _missing, _ranges):
        yield from each(result)


def _peaks(result: Result) -> Iterator[Remark]:
    reader, signal = result.reader, result.signal
    for peak in result.peaks:
        for flag in ["insignificant"] if "insignificant" in peak.flags else peak.flags:
            if flag in _FLAGS:
                yield True, f"The peak at {peak.eigenvalue:.6g} {_FLAGS[flag]}."
    odd = ", ".join(f"{peak.eigenvalue:.6g}" for peak in result.peaks if "misfit" in peak.flags)
    if reader.misfit or odd:
        cause = reader.misfit or f"no level has the shape of the peak at {odd}"
        yield (
            True,
            (
                f"The model does not explain the data (misfit): {cause}. The intervals cannot be "
                "trusted. There may be too few distinct times, levels beyond the range searched, "
                "wrong times or shot counts, or noise that drifts or differs from level to level."
            ),
        )
    real = [(p, c) for p, c in zip(result.peaks, result.clusters, strict=True) if c]
    if not real:
        return
    widest = max(half_width(peak) for peak, _ in real)
    if signal.precision and widest > signal.precision:
        yield (
            True,
            (
                f"The precision of {signal.precision:g} was not reached: the widest interval is "
                f"±{widest:.2g}."
            ),
        )
    room = max(max(2 * cluster.stderr for _, cluster in real), (signal.precision or 0) / 2)
    if signal.shots.any() and signal.bias > room:
        yield (
            True,
            (
                f"The bound on Trotter error, {signal.bias:.2g}, outweighs the statistical error. "
                "A smaller step would narrow the intervals."
            ),
        )
    if blurs := [cluster.spread_error for _, cluster in real if reader.assumes_gap(cluster)]:
        # Two equal eigenvalues d apart have variance d²/4. This d is caught five times in six.
        blur = min(2 * np.sqrt(CLEAR * max(blurs)), lobe(result.fit))
        yield (
            False,
            f"Each peak is taken to be one eigenvalue. Two that are less than {blur:.1g} apart may be "
            "seen as one, at their mean.",
        )


def _hardware(result: Result) -> Iterator[Remark]:
    fit = result.fit
    faults, rate, signs = fit.model.faults, fit.model.rate, hardware.signs(fit)
    phase = max((faults.get(name, 0.0) for name in PHASE[:2]), key=abs)
    detuning = f", and a detuning of {faults['detuning']:.2g}" if "detuning" in faults else ""
    found = {
        "damping": f"The signal decays at a rate of {rate:.3g}.",
        "phase": f"The ancilla has a stray phase of {phase:.2g} rad{detuning}.",
        "readout": "The readout is biased.",
    }
    for kind in signs:
        if not result.reader.declared:
            yield True, f"{found[kind]} The fit allows for it. Pass decay=True on such a device."
        elif kind != "damping":
            yield False, f"{found[kind]} The fit allows for it."
    if (clear := hardware.strength(fit, DAMPING)) > 0:
        wasted = rate * (1 - 2 / clear) * fit.rows.t_max > 2
        yield (
            wasted,
            (
                f"The decay rate is {rate:.3g} ± {rate / clear:.1g}. "
                f"Shots at times beyond {1 / rate:.3g} are wasted."
            ),
        )
    if "phase" in faults and "detuning" not in faults and not result.signal.origin:
        yield False, "Time ran one way only, so a detuned ancilla would shift every energy unseen."


def _missing(result: Result) -> Iterator[Remark]:
    scope, limit = result.scope, result.detection_limit
    weights = [cluster.weight for cluster in result.clusters if cluster]
    # A run to a precision has itself ruled out the levels that matter.
    spare = 0.0 if result.signal.precision else unlocated(result.fit, 0)
    if not weights:
        heavy = f" with a weight of {scope.min_weight:g} or more" if scope.wanted is None else ""
        yield (
            True,
            (
                f"No dominant eigenvalue: no significant peak{heavy} lies in the window "
                f"({scope.window[0]:.6g}, {scope.window[1]:.6g}). Check the window, or use a better "
                "state, more samples or a greater depth."
            ),
        )
    elif spare > sum(weights) and limit > min(weights) / 2:
        yield (
            True,
            (
                f"The paper's condition p_min > p_tail looks violated: a weight of {spare:.2g} "
                f"lies in no peak, and the weakest has {min(weights):.2g}. Take more samples, "
                "or a better state."
            ),
        )
    if limit > scope.min_weight:
        yield (
            scope.wanted is None and bool(weights) and spare > scope.min_weight,
            (
                f"The detection limit is {limit:.2g}: lighter levels may be missed, though min_weight "
                f"is {scope.min_weight:g}."
            ),
        )


def _ranges(result: Result) -> Iterator[Remark]:
    scope = result.scope
    low, high = scope.expected
    if (period := scope.period) is not None:
        known = scope.home or scope.span
        yield (
            known[1] - known[0] > period * 1.001,
            (
                f"The times are in steps of {2 * np.pi / period:.6g}, so energies alias: they are "
                f"known modulo {period:.6g}, and reported in the window ({low:.6g}, {high:.6g})."
            ),
        )
    elif scope.home and scope.window == scope.span:
        low, high = scope.span
        yield (
            False,
            (f"The data gives no bounds on the spectrum, so ({low:.4g}, {high:.4g}) was searched."),
        )
    if not result.fit.rows.phases.any():
        yield False, "Only X was measured, which cannot tell E from -E except by the window."
