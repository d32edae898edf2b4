"""What a result's reader should know. A warning marks a run that needs care, and a note informs."""

from dataclasses import replace

import numpy as np

from ..signal import count_states
from . import below, noise
from .goodness import residual_weight
from .model import DAMPING, PHASE
from .peaks import half_width
from .result import Result
from .thresholds import Z_GOF, Z_POSITIVE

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


def advised(result: Result) -> Result:
    """The result with its warnings and notes."""
    warnings, notes = list[str](), list[str]()
    for each in (_peaks, _below, _hardware, _missing, _ranges):
        each(result, warnings, notes)
    return replace(result, warnings=tuple(warnings), notes=tuple(notes))


def _peaks(result: Result, warnings: list[str], notes: list[str]) -> None:
    reader, signal = result.reader, result.signal
    for peak in result.peaks:
        for flag in ["insignificant"] if "insignificant" in peak.flags else peak.flags:
            if flag in _FLAGS:
                warnings.append(f"The peak at {peak.eigenvalue:.6g} {_FLAGS[flag]}.")
    odd = ", ".join(f"{peak.eigenvalue:.6g}" for peak in result.peaks if "misfit" in peak.flags)
    if reader.misfit or odd:
        cause = next(filter(None, (each.misfit for each in (reader, *reader.finer))), None)
        cause = cause or f"no level has the shape of the peak at {odd}"
        warnings.append(
            f"The model does not explain the data (misfit): {cause}. The intervals cannot be "
            "trusted. There may be too few distinct times, levels beyond the range searched, "
            "wrong times or shot counts, or noise that drifts or differs from level to level."
        )
    real = [(p, c) for p, c in zip(result.peaks, result.clusters, strict=True) if c]
    if not real:
        return
    widest = max(half_width(peak) for peak, _ in real)
    if signal.precision and widest > signal.precision:
        warnings.append(
            f"The precision of {signal.precision:g} was not reached: the widest interval is "
            f"±{widest:.2g}."
        )
    if signal.shots.any() and signal.bias > max(widest, signal.precision or 0) / 2:
        warnings.append(
            f"The bound on Trotter error, {signal.bias:.2g}, outweighs the statistical error. "
            "Take a smaller step, or leave it at None with a precision, which measures the error."
        )
    if count_states(signal) > 1:
        notes.append(
            f"Each multiplicity is a lower bound. Levels less than {result.fit.lobe:.1g} apart "
            "are told apart only where the states' overlaps with them differ, and no more of them "
            "than there are states."
        )
    elif any(reader.assumes_gap(cluster) for _, cluster in real):
        # The lowest level was asked for to a precision, and a lower one may be inside this peak.
        (warnings if result.scope.lowest and signal.precision else notes).append(
            f"Each peak is taken to be one level. Eigenvalues less than {result.fit.lobe:.1g} "
            "apart may be seen as one, at their mean."
        )


def _below(result: Result, warnings: list[str], notes: list[str]) -> None:
    scope = result.scope
    energies = np.array([scope.wrap(cluster.energy) for cluster in result.clusters if cluster])
    # Phases have no lowest, unless the user asks for it.
    if not energies.size or (result.signal.integer_times and not scope.lowest):
        return
    lower = below.lower_level(result.fits, scope, energies.min(), count_states(result.signal) == 1)
    # The shorter last step of a product formula gives each level faint images.
    if lower and lower.weight > result.reader.ripple:
        heavy = lower.weight >= scope.min_weight
        remedy = [] if scope.lowest else ['which="lowest" (--lowest)']
        remedy += [] if heavy else ["a lower min_weight"]
        (warnings if scope.lowest or heavy else notes).append(
            f"A lower level lies below those reported, near {scope.wrap(lower.energy):.5g} with a "
            f"weight of {lower.weight:.2g}. Ask for it with {' and '.join(remedy) or 'more shots'}."
        )
    if scope.lowest:
        weight, gap = below.ruled_out(result.fits, scope, energies)
        where = "the peak" if energies.size == 1 else "or between the peaks"
        claim = (
            f"Below {where}, levels of weight {_rounded_up(weight)} or more are ruled out, except "
            f"within {_rounded_up(gap)} of {'it' if energies.size == 1 else 'one'}."
        )
        if weight <= scope.min_weight:
            notes.append(claim)
        else:
            warnings.append(f"{claim} That is short of min_weight, so a lower one may be missed.")


def _rounded_up(value: float) -> str:
    """Two digits that claim no more than is known."""
    unit = 10 ** (np.floor(np.log10(max(value, 1e-300))) - 1)
    return f"{np.ceil(value / unit - 1e-9) * unit:.2g}"


def _hardware(result: Result, warnings: list[str], notes: list[str]) -> None:
    fit = result.fit
    faults, rate = fit.model.noise, fit.model.rate
    phase = max((faults.get(name, 0.0) for name in PHASE[:2]), key=abs)
    detuning = f", and a detuning of {faults['detuning']:.2g}" if "detuning" in faults else ""
    found = {
        "phase": f"The ancilla has a stray phase of {phase:.2g} rad{detuning}.",
        "readout": "The readout is biased.",
    }
    if result.reader.heeded < 1 and abs(phase) < result.reader.ripple and not detuning:
        del found["phase"]
    damping = noise.wald_z(fit, DAMPING)
    seen = [found[kind] for kind in noise.significant_kinds(fit) if kind in found]
    if damping > Z_POSITIVE:
        seen.append(f"The signal decays at a rate of {rate:.3g} ± {rate / damping:.1g}.")
        wasted = rate * (1 - 2 / damping) * fit.rows.t_max > 2
        (warnings if wasted else notes).append(f"Shots at times beyond {1 / rate:.3g} are wasted.")
    if seen and result.reader.declared:
        notes.append(" ".join([*seen, "The fit allows for that."]))
    elif seen:
        warnings.append(" ".join([*seen, "The fit allows for that, but pass decay=True here."]))
    at_zero = [p.weight for p in result.peaks if p.interval[0] < 0 < p.interval[1] and not p.flags]
    if "offset" in faults and min(at_zero, default=1) < 0.2:
        warnings.append("A bias in X alone would look the same as the light level at 0.")
    if "phase" in faults and "detuning" not in faults and not result.signal.origin:
        notes.append("Time ran one way only, so a detuned ancilla would shift every energy unseen.")


def _missing(result: Result, warnings: list[str], notes: list[str]) -> None:
    scope, limit = result.scope, result.detection_limit
    weights = [cluster.weight for cluster in result.clusters if cluster]
    # A run to a precision has itself ruled out the levels that matter, and `_below` tells of the
    # lowest.
    spare = 0.0 if result.signal.precision or scope.lowest else residual_weight(result.fit, 0)
    if not weights:
        heavy = (
            f" with a weight of {scope.min_weight:g} or more"
            if scope.n_eigenvalues is None or scope.lowest
            else ""
        )
        warnings.append(
            f"No dominant eigenvalue: no significant peak{heavy} lies in the window "
            f"({scope.window[0]:.6g}, {scope.window[1]:.6g}). Check the window, or use a better "
            "state, more samples or a greater depth."
        )
    elif spare > sum(weights) and limit > min(weights) / 2:
        warnings.append(
            f"The paper's condition p_min > p_tail looks violated: a weight of {spare:.2g} lies "
            f"in no peak, and the weakest has {min(weights):.2g}. Take more samples, or a better "
            "state."
        )
    if min(limit, residual_weight(result.fit, Z_GOF)) > scope.min_weight and not (
        scope.lowest and weights
    ):
        wanted = scope.n_eigenvalues is None and weights and spare > scope.min_weight
        (warnings if wanted else notes).append(
            f"The detection limit is {limit:.2g}: lighter levels may be missed, though "
            f"min_weight is {scope.min_weight:g}."
        )


def _ranges(result: Result, warnings: list[str], notes: list[str]) -> None:
    scope = result.scope
    if (period := scope.period) is not None:
        (low, high), known = scope.expected, scope.prior or scope.modelled
        (warnings if known[1] - known[0] > period * 1.001 else notes).append(
            f"The times are in steps of {2 * np.pi / period:.6g}, so energies alias: they are "
            f"known modulo {period:.6g}, and reported in the window ({low:.6g}, {high:.6g})."
        )
    elif scope.prior and scope.window == scope.modelled:
        low, high = scope.modelled
        notes.append(f"The data gives no bounds, so ({low:.4g}, {high:.4g}) was searched.")
    if not result.fit.rows.phases.any():
        notes.append("Only X was measured, which cannot tell E from -E except by the window.")
