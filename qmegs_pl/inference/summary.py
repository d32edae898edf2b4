"""A result as text and as HTML: the answer, what to do next, the table, and the details."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from html import escape

from ..signal import Signal, count_states
from .multiplets import Multiplet
from .peaks import Peak, half_width
from .result import Result
from .steps import is_measured, steps_of
from .wording import FLAGS, counted, decimals, meaning, plus_minus

_LINE_WIDTH = 100
# Once the signal has fallen by this many e-folds, a longer time tells little more than a shot does.
_FADED = 0.5
_COLUMNS = {
    "shots": "the error from sampling",
    "neighbours": "the allowance for levels too close to tell apart",
    "trotter": "the Trotter error",
    "truncation": "the error from truncating the tensor network",
    "noise": "the shift that hardware noise could give",
    "alias": "the distance to another energy that fits as well",
    "grid": "the distance to the search grid",
}
# By the largest part of the widest interval.
_TO_NARROW = {
    "trotter": "take a shorter Trotter step",
    "truncation": "raise max_bond_dim",
    "noise": "use quieter hardware, or fewer gates for each unit of time",
    "alias": "measure at more times",
    "grid": "set refine=True",
}
# By the text that a signal stores as its bias_from.
_BOUNDS = {
    "the norm of a step's error": "a classical simulation of one step",
    "commutator bounds": "the commutators of the Hamiltonian's terms",
}


def as_text(result: Result, *, with_warnings: bool = True) -> str:
    """The summary in lines.

    Args:
        with_warnings: False leaves out the warnings' own text, where it was printed already.
    """
    table = _table(result)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in table]
    parts = [
        map(_wrapped, _answer(result)),
        rows if result.peaks else ["no peaks"],
        map(_wrapped, _details(result, with_warnings)),
    ]
    return "\n\n".join(map("\n".join, parts))


def as_html(result: Result) -> str:
    def paragraph(lines: Iterator[str]) -> str:
        return f"<p>{'<br>'.join(escape(line.strip()) for line in lines)}</p>"

    def row(tag: str, cells: list[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    header, *rows = _table(result)
    table = row("th", header) + "".join(row("td", cells) for cells in rows)
    return f"{paragraph(_answer(result))}<table>{table}</table>{paragraph(_details(result, True))}"


def _wrapped(line: str) -> str:
    indent = " " * (2 + len(line) - len(line.lstrip()))
    return textwrap.fill(line, _LINE_WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def _answer(result: Result) -> Iterator[str]:
    options = result.options
    count = sum("insignificant" not in peak.flags for peak in result.peaks)
    if count:
        which = "lowest" if options.lowest else "strongest"
        energies = f"{count} {which} energies" if count > 1 else f"{which} energy"
        state = "states" if count_states(result.signal) > 1 else "state"
        assumed = any(each.uses_gap for each in result.budgets)
        gap = f", given a gap of {options.gap:g}" if assumed else ""
        yield (
            f"The {energies} found in the initial {state}, at {100 * options.confidence:g}% "
            f"confidence{gap}:"
        )
    else:
        yield "Found no energy that stands out from the noise."
    yield from (f"  {_in_words(peak)}" for peak in result.peaks)
    yield f"Next: {_next_step(result, count)}"


def _in_words(peak: Peak) -> str:
    if "insignificant" in peak.flags:
        return f"A bump near {peak.eigenvalue:.6g}: {meaning('insignificant').finding}."
    energy = plus_minus(peak.eigenvalue, half_width(peak))
    text = f"E = {energy}, with about {float(f'{100 * peak.weight:.2g}'):g}% of the weight"
    if isinstance(peak, Multiplet):
        text += f" and a degeneracy of at least {peak.multiplicity}"
    findings = "; ".join(meaning(flag).finding for flag in peak.flags)
    return f"{text}. Take care: {findings}." if findings else text


def _next_step(result: Result, n_found: int) -> str:
    """The remedy for the gravest flag, or else the way to a narrower interval."""
    if not n_found:
        return "Check the window, or use a better initial state, more shots or a greater depth."
    read = "Read the warnings before you quote a value. " * bool(result.warnings)
    raised = [flag for peak in result.peaks for flag in peak.flags]
    if raised:
        gravest = next((flag for flag in FLAGS if flag in raised), raised[0])
        return f"{read}For a result that needs less care, {meaning(gravest).remedy}."
    # A warning has its own advice, and may be that no finer precision can be reached.
    if read:
        return read.strip()
    ground = ""
    if not (result.options.lowest or result.options.period):
        ground = ' For the ground energy, which may be weaker, set which="lowest" (--lowest).'
    return f"For a narrower interval, {_to_narrow(result)}.{ground}"


def _to_narrow(result: Result) -> str:
    errors = max(result.peaks, key=half_width).errors
    largest = max(errors, key=errors.__getitem__)
    deeper = "ask for a finer precision" if result.precision else "evolve for longer (raise depth)"
    if result.fit.model.rate * result.fit.rows.t_max > _FADED:
        deeper = "take more shots, since the signal fades at longer times"
    if largest == "neighbours" and not result.options.gap:
        return f"{deeper}, or state the distance to the next level as gap= (--gap) if you know it"
    return _TO_NARROW.get(largest, deeper)


def _is_ranked(peaks: Sequence[Peak]) -> bool:
    return any(isinstance(peak, Multiplet) for peak in peaks)


def _interval_parts(peaks: Sequence[Peak]) -> list[str]:
    return list(dict.fromkeys(name for peak in peaks for name in peak.errors))


def _table(result: Result) -> list[list[str]]:
    """A header, then one row a peak, with digits that match its interval."""
    peaks = result.peaks
    parts = _interval_parts(peaks)
    shown = [f"{'+' if k else '±'} {name}" for k, name in enumerate(parts)]
    level = f"{100 * result.options.confidence:g}%"
    header = ["eigenvalue", "stderr", f"{level} interval", *shown, "weight"]
    header += ["multiplicity", "singular values", "noise floor", "splitting"] * _is_ranked(peaks)
    table = [[*header, "false alarm", "flags"]]
    for peak in peaks:
        places = decimals(peak.eigenvalue, half_width(peak))
        # The interval is rounded outwards, so that printing never narrows it.
        low = math.floor(peak.interval[0] * 10**places)
        high = math.ceil(peak.interval[1] * 10**places)
        chance = peak.false_alarm_probability
        table.append(
            [
                f"{peak.eigenvalue:.{places}f}",
                f"{peak.stderr:.1e}",
                f"[{low / 10**places:.{places}f}, {high / 10**places:.{places}f}]",
                *(f"{peak.errors[name]:.1e}" if name in peak.errors else "0" for name in parts),
                f"{peak.weight:.3f}",
                *(_rank_cells(peak) if isinstance(peak, Multiplet) else ()),
                "<1e-12" if chance < 1e-12 else f"{chance:.1g}",
                ", ".join(peak.flags),
            ]
        )
    return table


def _rank_cells(peak: Multiplet) -> list[str]:
    values = " ".join(f"{value:.3f}" for value in peak.singular_values)
    splitting = f"< {peak.splitting:.1e}" if peak.splitting else ""
    return [f"≥ {peak.multiplicity}", values, f"{peak.noise_floor:.2g}", splitting]


def _details(result: Result, with_warnings: bool) -> Iterator[str]:
    if result.peaks:
        yield _key(result.peaks)
    yield (
        f"weight not accounted for: about {result.tail_weight:.1%}. The search would have seen a "
        f"level of weight {result.detection_limit:.2g} or more."
    )
    yield from _cost(result.signal)
    yield from result.gates.splitlines()
    yield from _trotter_error(result.signal)
    yield from (f"note: {note}" for note in result.notes)
    yield from (f"warning: {warning}" for warning in result.warnings if with_warnings)


def _key(peaks: Sequence[Peak]) -> str:
    """What the table's columns mean."""
    meanings = [f'"{name}" is {_COLUMNS[name]}' for name in _interval_parts(peaks)]
    meanings += ['"false alarm" is the chance that noise alone makes such a peak']
    if _is_ranked(peaks):
        meanings += [
            'each singular value above the "noise floor" is one eigenvector',
            '"splitting" is how far their energies could differ unseen',
        ]
    return f"columns: {'; '.join(meanings)}."


def _cost(signal: Signal) -> Iterator[str]:
    cost = signal.cost
    rounds = f", in {signal.rounds.max() + 1} rounds" if signal.rounds.any() else ""
    yield f"cost: {counted(cost.n_circuits, 'circuit')}, {counted(cost.n_shots, 'shot')}{rounds}"
    summed = f", {cost.t_total:.4g} over all shots" if cost.n_shots else ""
    yield f"evolution time: {cost.t_max:.4g} in the deepest circuit{summed}"


def _trotter_error(signal: Signal) -> Iterator[str]:
    if is_measured(signal):
        listed = ", ".join(f"{step:.3g}" for step in steps_of(signal))
        yield (
            f"Trotter error: measured at steps {listed}. Only the energies are extrapolated to a "
            "step of 0. The weights have no interval, and keep the error of the longest step. For "
            "strengths with error bars, use SpectralFunction."
        )
    elif signal.bias:
        step = f" at step {signal.step:.3g}" if signal.step else ""
        origin = _BOUNDS.get(signal.bias_from, signal.bias_from)
        yield f"Trotter error{step}: at most {signal.bias:.1e}" + f", from {origin}" * bool(origin)
