"""What a result's reader should know. A warning marks a run that needs care, and a note informs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..signal import count_states
from . import lower_levels, noise
from .analysis import analyse
from .error_budget import ErrorBudget
from .goodness import residual_weight
from .model import DAMPING, PHASE_OFFSET
from .result import Result
from .steps import last_step_error
from .thresholds import Z_GOF, Z_POSITIVE
from .truncation import truncation_weight

_FLAGS = {
    "insignificant": "cannot be told from noise, and must not be quoted. Ask for fewer "
    "eigenvalues, or take more shots",
    "truncated": "may have been made or moved by the truncation of the tensor network, and must "
    "not be quoted. Raise max_bond_dim, or evolve for less time (lower depth)",
    "unresolved": "is wider than one eigenvalue would make it, so it is the mean of several close "
    "levels, and its interval spans them. To split them, evolve for longer, with a greater depth "
    "or a finer precision",
    "crowded": "has other levels so close that they could have pulled it aside, so its interval is "
    "wider. To separate them, evolve for longer, with a greater depth or a finer precision",
    "gap_violated": "has another level closer to it than the stated gap, so its interval does not "
    "use the gap. State a smaller gap, or none",
    "ambiguous": "could be at another energy, which fits the data almost as well, so its interval "
    "spans both. Measure both the real and imaginary parts, at more distinct times",
    "unpaired": "was not found again at every size of Trotter step, so its Trotter error is "
    "unknown. Allow a larger budget, or choose the step yourself with Trotter(step=...)",
    "window_edge": "lies at the edge of the energies that were searched, and the level may lie "
    "beyond it. Widen the window",
}
# A narrower interval is worth telling of if it is within this share of the present one.
_MUCH_NARROWER = 0.9
# A level at 0 that is lighter than this could be a bias in X. No usable readout has more.
_MOST_READOUT_BIAS = 0.2


class Message(NamedTuple):
    text: str
    is_warning: bool = True


def advised(result: Result, stop: str = "") -> Result:
    """The result with its warnings and notes.

    Args:
        stop: Why the run stopped early, if it did.
    """
    messages = [
        *_on_precision(result, stop),
        *_on_flags(result),
        *_on_trotter_error(result),
        *_on_truncation(result),
        *_on_lower_levels(result),
        *_on_noise(result),
        *_on_missing_levels(result),
        *_on_ranges(result),
    ]
    return replace(
        result,
        warnings=tuple(each.text for each in messages if each.is_warning),
        notes=tuple(each.text for each in messages if not each.is_warning),
    )


def _on_precision(result: Result, stop: str) -> Iterator[Message]:
    """One message on why the widest interval is as wide as it is."""
    sentences = [f"The run stopped early. {stop}"] if stop else []
    widest = max(result.real_budgets, key=lambda each: each.half_width, default=None)
    if widest and result.precision and widest.half_width > result.precision:
        sentences.append(
            f"The precision of {result.precision:g} was not reached: the widest interval is "
            f"±{widest.half_width:.2g}."
        )
        if widest.noise > result.precision / 2:
            sentences.append(
                f"The hardware noise that makes the signal fade could also move a level by "
                f"{widest.noise:.2g}, whatever the shots. Only less noise would shrink that."
            )
        if widest.half_width_if_single < _MUCH_NARROWER * widest.half_width:
            sentences += _on_hidden_levels(result, widest)
    if sentences:
        yield Message(" ".join(sentences))


def _on_hidden_levels(result: Result, widest: ErrorBudget) -> Iterator[str]:
    yield (
        f"With evolution times of at most {result.main.depth:.3g}, close levels may be seen as "
        "one, and the interval is widened to allow for that."
    )
    if widest.gap_violated:
        return
    if result.options.gap:
        yield (
            f"The stated gap of {result.options.gap:g} is too small to help at such times. Evolve "
            "for longer, or state a larger gap if one is true."
        )
        return
    gap = _plausible_gap(result)
    narrower = _widest_with_gap(result, gap)
    if narrower < _MUCH_NARROWER * widest.half_width:
        yield (
            "If you know how far off the next level is, state that as gap= (--gap). Were it "
            f"{gap:g} away, for example, this data would give ±{narrower:.2g}."
        )
    else:
        yield "The data shows other levels so close that no gap would help. Evolve for longer."


def _plausible_gap(result: Result) -> float:
    """A gap that the shallowest step resolves, unless a level was seen closer than that."""
    distances = [max(each.fit.lobe for each in (result.main, *result.finer))]
    peaks = [each for each in result.clusters if each]
    for peak in peaks:
        others = [each for each in peaks if each is not peak]
        distances += [abs(float(result.options.difference(e.energy, peak.energy))) for e in others]
        distances += [distance for distance, _ in result.main.levels_seen(peak, 0.5)]
    return float(f"{0.8 * min(distances):.2g}")


def _widest_with_gap(result: Result, gap: float) -> float:
    """The widest half-width that the same data gives if a gap is stated."""
    fits = [each.with_gap(gap) for each in (result.main, *result.finer)]
    budgets = analyse(result.signal, fits, depth=1.0, alpha=result.block).real_budgets
    return max((each.half_width for each in budgets), default=np.inf)


def _on_flags(result: Result) -> Iterator[Message]:
    for peak in result.peaks:
        for flag in ["insignificant"] if "insignificant" in peak.flags else peak.flags:
            if flag in _FLAGS:
                yield Message(f"The peak at {peak.eigenvalue:.6g} {_FLAGS[flag]}.")
    misshapen = ", ".join(
        f"{peak.eigenvalue:.6g}"
        for peak, budget in zip(result.peaks, result.budgets, strict=True)
        if budget.misfit
    )
    if result.lack_of_fit or misshapen:
        cause = result.lack_of_fit or (
            f"the peak at {misshapen} has a shape that no energy level would give"
        )
        yield Message(
            f"The model does not explain the data (misfit): {cause}. The intervals cannot be "
            "trusted. Check that the times and shot counts are right, that the window holds every "
            "level, and that the hardware's noise did not drift. Then measure at more distinct "
            "times."
        )
    if result.real_budgets and count_states(result.signal) > 1:
        yield Message(
            "Each multiplicity is a lower bound: it counts only the eigenvectors that the initial "
            f"states reach. Levels less than {result.fit.lobe:.1g} apart are told apart only if "
            "the states overlap them differently. More states could show more.",
            is_warning=False,
        )


def _on_trotter_error(result: Result) -> Iterator[Message]:
    signal = result.signal
    widest = max((each.half_width for each in result.real_budgets), default=np.inf)
    if signal.shots.any() and signal.bias > max(widest, result.precision or 0) / 2:
        yield Message(
            f"The bound on Trotter error, {signal.bias:.2g}, outweighs the statistical error. "
            "Take a smaller Trotter step. Or give a precision and no step, and the run chooses one."
        )


def _on_truncation(result: Result) -> Iterator[Message]:
    budgets = [each for each in result.real_budgets if not each.truncated]
    worst = max(budgets, key=lambda each: each.truncation, default=None)
    if worst and worst.truncation > max(worst.half_width, result.precision or 0) / 2:
        yield Message(
            f"The truncation of the tensor network adds {worst.truncation:.2g} to an interval, "
            "which is more than all other errors. Raise max_bond_dim, or evolve for less time."
        )
    elif (weight := truncation_weight(result.fit)) > result.options.min_weight:
        yield Message(
            f"The truncation of the tensor network could hide a level of weight {weight:.2g}. "
            "Raise max_bond_dim, or evolve for less time."
        )


def _on_lower_levels(result: Result) -> Iterator[Message]:
    options = result.options
    energies = np.array([options.wrap(cluster.energy) for cluster in result.clusters if cluster])
    # Phases have no lowest, unless the user asks for it.
    if not energies.size or (result.signal.integer_times and not options.lowest):
        return
    one_state = count_states(result.signal) == 1
    lower = lower_levels.lower_level(result.main, energies.min(), own=one_state)
    # The shorter last step of a product formula gives each level faint images.
    faintest = last_step_error(result.signal) + truncation_weight(result.fit)
    if lower and lower.weight > faintest:
        heavy = lower.weight >= options.min_weight
        remedy = [] if options.lowest else ['which="lowest" (--lowest)']
        remedy += [] if heavy else ["a lower min_weight"]
        yield Message(
            f"A lower level lies below those reported, near {options.wrap(lower.energy):.5g} with "
            f"a weight of {lower.weight:.2g} (its share of the initial state). Ask for it with "
            f"{' and '.join(remedy) or 'more shots'}.",
            is_warning=options.lowest or heavy,
        )
    if not options.lowest:
        return
    weight, distance = lower_levels.ruled_out(result.main, energies, options.min_weight)
    where = "this energy" if energies.size == 1 else "or between these energies"
    claim = (
        f"Below {where}, levels of weight {_rounded_up(weight)} or more are ruled out. A level "
        "could still lie there unseen if it has a smaller share of the initial state, or if it is "
        f"within {_rounded_up(distance)} of a reported energy, too close for this run to separate."
    )
    # An interval that rests on a gap does not reach a lower level just beyond that gap.
    uses_gap = any(each.uses_gap for each in result.budgets)
    if weight > options.min_weight:
        yield Message(
            f"{claim} That falls short of min_weight, which asks for every level down to "
            f"{options.min_weight:g}, so the ground level may be missed. Take more shots."
        )
    elif uses_gap and distance > (options.gap or 0):
        yield Message(
            f"{claim} That distance is more than the stated gap, so the ground level may be "
            "missed. Evolve for longer, with a greater depth or a finer precision."
        )
    else:
        yield Message(claim, is_warning=False)


def _rounded_up(value: float) -> str:
    """Two digits that claim no more than is known."""
    unit = 10 ** (np.floor(np.log10(max(value, 1e-300))) - 1)
    return f"{np.ceil(value / unit - 1e-9) * unit:.2g}"


def _on_noise(result: Result) -> Iterator[Message]:
    fit = result.fit
    fitted = fit.model.noise
    kinds = noise.significant_kinds(fit)
    seen = []
    phase = max((fitted.get(name, 0.0) for name in PHASE_OFFSET), key=abs)
    detuning = f", and a detuning of {fitted['detuning']:.2g}" if "detuning" in fitted else ""
    from_last_step = result.main.z_scale < 1 and abs(phase) < last_step_error(result.signal)
    if "phase" in kinds and not from_last_step:
        seen.append(f"The ancilla has a stray phase of {phase:.2g} rad{detuning}.")
    if "readout" in kinds:
        seen.append("The ancilla's readout is biased towards one outcome.")
    if (damping_z := noise.wald_z(fit, DAMPING)) > Z_POSITIVE:
        rate = fit.model.rate
        seen.append(
            f"The signal decays at a rate of {rate:.3g} ± {rate / damping_z:.1g} per unit time."
        )
        least_decay = rate * (1 - 2 / damping_z) * fit.rows.t_max
        yield Message(
            f"Shots at times beyond {1 / rate:.3g} are wasted, since the signal has faded by then. "
            "Keep the depth below that.",
            is_warning=least_decay > 2,
        )
    if seen and result.main.noise_declared:
        yield Message(" ".join([*seen, "The fit allows for that."]), is_warning=False)
    elif seen:
        remedy = "The fit allows for that. Pass decay=True (--decay), so that runs plan for it too."
        yield Message(" ".join([*seen, remedy]))
    at_zero = [p.weight for p in result.peaks if p.interval[0] < 0 < p.interval[1] and not p.flags]
    if "offset" in fitted and min(at_zero, default=1) < _MOST_READOUT_BIAS:
        yield Message(
            "The weak level at an energy of 0 may be false: a readout bias in the real part alone "
            "would look the same. To tell, add a constant to the Hamiltonian and measure again."
        )
    if "phase" in fitted and not (result.signal.times < 0).any():
        yield Message(
            "Only positive times were measured. If the ancilla's frequency is off, every energy is "
            "shifted by as much, and only negative times would show it.",
            is_warning=False,
        )


def _on_missing_levels(result: Result) -> Iterator[Message]:
    options = result.options
    limit = result.detection_limit
    weights = [cluster.weight for cluster in result.clusters if cluster]
    # A run to a precision has itself ruled out the levels that matter, and the lowest levels have
    # a message of their own.
    unfound = 0.0 if result.signal.precision or options.lowest else residual_weight(result.fit)
    if not weights:
        by_weight = options.n_eigenvalues is None or options.lowest
        heavy = f" with a weight of {options.min_weight:g} or more" if by_weight else ""
        yield Message(
            f"No dominant eigenvalue: no significant peak{heavy} lies in the window "
            f"({options.window[0]:.6g}, {options.window[1]:.6g}). Check the window, or use an "
            "initial state closer to an eigenstate, more shots or a greater depth."
        )
    elif unfound > sum(weights) and limit > min(weights) / 2:
        yield Message(
            f"A share of {unfound:.2g} of the initial state lies in levels that were not found, "
            f"while the weakest peak has only {min(weights):.2g}. The method's guarantee needs "
            "each peak to outweigh all such levels (p_min > p_tail). Take more shots, or an "
            "initial state closer to an eigenstate."
        )
    may_miss = min(limit, residual_weight(result.fit, Z_GOF)) > options.min_weight
    if may_miss and not (options.lowest and weights):
        all_wanted = options.n_eigenvalues is None and bool(weights)
        yield Message(
            f"The detection limit is {limit:.2g}: a level with a smaller share of the initial "
            f"state may be missed, though min_weight is {options.min_weight:g}. More shots would "
            "lower the limit.",
            is_warning=all_wanted and unfound > options.min_weight,
        )


def _on_ranges(result: Result) -> Iterator[Message]:
    options = result.options
    if (period := options.period) is not None:
        low, high = options.expected
        yield Message(
            f"The times are all multiples of {2 * np.pi / period:.6g}, so energies alias: each is "
            f"known only up to a multiple of {period:.6g}, and is reported in the window "
            f"({low:.6g}, {high:.6g}). If the levels lie elsewhere, give their window.",
            is_warning=np.ptp(options.prior or options.modelled) > period * 1.001,
        )
    elif options.prior and options.window == options.modelled:
        low, high = options.modelled
        searched = (
            f"The data does not say where the energies lie, so ({low:.4g}, {high:.4g}) was "
            "searched. Give a window to search elsewhere."
        )
        yield Message(searched, is_warning=False)
    if not result.fit.rows.phases.any():
        only_x = (
            "Only the real part (X) of the signal was measured, which is the same for E and -E. "
            "Give a window that holds one of them, or measure the imaginary part too."
        )
        yield Message(only_x, is_warning=False)
