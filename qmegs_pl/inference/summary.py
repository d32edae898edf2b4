"""Results as text and as HTML."""

import math
import textwrap
from collections.abc import Sequence
from html import escape

from .multiplets import Multiplet
from .peaks import Peak, half_width
from .result import Result
from .steps import is_measured, steps_of


def _decimals(peak: Peak) -> int:
    """The decimal places that show two digits of the interval, within a float's precision."""
    error = max(half_width(peak), 1e-14 * abs(peak.eigenvalue), 1e-300)
    return max(1 - math.floor(math.log10(error)), 0)


def _peak_table(peaks: Sequence[Peak], confidence: float) -> list[list[str]]:
    """A header, then one row a peak, with digits that match its interval."""
    parts = list(dict.fromkeys(name for peak in peaks for name in peak.errors))
    shown = [f"{'+' if k else '±'} {name}" for k, name in enumerate(parts)]
    header = ["eigenvalue", "stderr", f"{100 * confidence:g}% interval", *shown, "weight"]
    ranked = any(isinstance(peak, Multiplet) for peak in peaks)
    header += ["multiplicity", "singular values", "noise floor", "splitting"] * ranked
    table = [[*header, "false alarm", "flags"]]
    for peak in peaks:
        places = _decimals(peak)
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


def _parts(result: Result) -> tuple[list[list[str]], list[str]]:
    """The table of peaks, and the lines below it."""
    signal = result.signal
    rounds = f", in {signal.rounds.max() + 1} rounds" if signal.rounds.any() else ""
    lines = [
        f"tail weight: {result.tail_weight:.3f}, detection limit: {result.detection_limit:.2g}",
        f"cost: {signal.cost}{rounds}",
        *filter(None, [result.gates]),
    ]
    if is_measured(signal):
        listed = ", ".join(f"{step:.3g}" for step in steps_of(signal))
        lines.append(f"Trotter error: measured at steps {listed}, and extrapolated to a step of 0")
    elif signal.bias:
        method = f", by {signal.bias_from}" if signal.bias_from else ""
        step = f" at step {signal.step:.3g}" if signal.step else ""
        lines.append(f"Trotter error{step}: at most {signal.bias:.1e}{method}")
    lines += [f"note: {note}" for note in result.notes]
    lines += [f"warning: {warning}" for warning in result.warnings]
    return _peak_table(result.peaks, result.options.confidence), lines


def as_html(result: Result) -> str:
    table, lines = _parts(result)
    rows = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for row, tag in zip(table, ["th"] + ["td"] * len(table), strict=False)
    )
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<table>{body}</table><p>{'<br>'.join(map(escape, lines))}</p>"


def as_text(result: Result) -> str:
    """The table in aligned columns, and then the lines."""
    table, lines = _parts(result)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = [
        "  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip()
        for row in (table if len(table) > 1 else [])
    ]
    wrapped = [textwrap.fill(line, 100, subsequent_indent="  ") for line in lines]
    return "\n".join([*(rows or ["no peaks"]), *wrapped])
