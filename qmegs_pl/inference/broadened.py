"""A signal's broadened spectrum, with its error bars and the reasons to doubt it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import erfcinv, ndtri

from .._checks import Array, Window
from ..signal import Signal, count_states
from .quadrature import LINE_REACH, MonteCarlo, Quadrature, Trapezoid, cut_off_error
from .readings import Readings, readings_of
from .steps import MOST_SHIFT, at_step, is_measured, steps_of
from .total_weight import wrong_total_weight

#: The half-width of a 95% interval, in standard errors.
Z_95 = float(ndtri(0.975))
#: The precision of a run that asks for none.
DEFAULT_PRECISION = 0.02
# A bias of so many standard errors leaves a 95% interval holding 92% of the time.
_HARMLESS_BIAS = 0.5
# Data whose times alone may put the curve off by this share of a line's height is refused.
_MOST_BIAS = 0.1
# Times past this many over the width have a weight below 2e-9, and are left out.
_LONGEST_TIME = 6.0
# A half-width is itself estimated, so it misses a precision only by this factor or more.
_MISSED = 1.1
# The chance that sound data is said to dip below 0.
_FALSE_DIP = 1e-6
# A line is wider than it should be at this many standard errors.
_WIDER_Z = 3.0
# Times closer than this share of the longest differ only by rounding.
_SAME_TIME = 1e-9
# How a signal begins its origin if one of our sources measured it, and so marked any noise.
_OUR_SOURCES = ("HadamardTest(", "Spectrum(")


@dataclass(frozen=True)
class BroadenedSpectrum:
    """A(E) = Σ strength_m·N(E; E_m, width).

    Attributes:
        height: That of one line with all the strength.
        bias: The most that errors in the means add beside their shots, as a share of the height.
        bounds: Where the levels lie, if that is known.
    """

    rule: Quadrature
    height: float
    bias: float
    bounds: Window | None
    warnings: tuple[str, ...]

    def values(self, energies: Array) -> Array:
        inside = self._inside(energies)
        values = np.zeros(energies.shape)
        values[inside] = self.rule.values(energies[inside])
        return self.height * values

    def stderr(self, energies: Array) -> Array:
        inside = self._inside(energies)
        errors = np.full(energies.shape, np.exp(-(LINE_REACH**2) / 2))
        at = energies[inside]
        low, high = self.bounds or (-np.inf, np.inf)
        bias = self.bias + self.rule.bias(np.maximum(at - low, high - at))
        errors[inside] = allowing_for(bias, self.rule.stderr(at))
        return self.height * errors

    def _inside(self, energies: Array) -> Array:
        """Which energies are within the rule's span of all levels. No line reaches the others."""
        if self.bounds is None:
            return np.full(energies.shape, True)
        low, high = self.bounds
        return np.asarray((high - self.rule.span <= energies) & (energies <= low + self.rule.span))


def allowing_for(bias: Array | float, stderr: Array | float) -> Array:
    """The standard error, widened so that its 95% interval holds 92% or more despite a bias."""
    return stderr + np.maximum(bias - _HARMLESS_BIAS * stderr, 0) / Z_95


def trotter_error(bias: float, width: float) -> float:
    """The most that a product formula moves the curve, as a share of a line's height.

    The bound ``bias`` on its energies is one on ‖S(t) - exp(-iHt)‖ / \\|t|. So Z(t) is off by at
    most bias·\\|t|, through the weights and the energies together. This is the mean of that.
    """
    return float(bias * np.sqrt(2 / np.pi) / width)


def trotter_doubt(bias: float, width: float, stderr: float) -> list[str]:
    """A warning, if the bound on Trotter error is not well below a standard error."""
    if (error := trotter_error(bias, width)) <= _HARMLESS_BIAS * stderr:
        return []
    return [
        f"The Trotter step is long for this width: it may move the curve by {_share(error)}, and "
        "the error bars are widened for that. Leave the step at None, so that one is chosen."
    ]


def broadened(signal: Signal, width: float, precision: float | None) -> BroadenedSpectrum:
    """The spectrum of any one state's signal, or a ValueError that says why there is none."""
    if (n_states := count_states(signal)) > 1:
        raise TypeError(f"A spectral function is that of one state, but the signal has {n_states}.")
    signal = at_step(signal, steps_of(signal)[0])
    bounds = None if signal.integer_times else signal.bounds or signal.window
    readings = _within_reach(readings_of(signal), width)
    _check_depth(signal, readings, width)
    rule = _best_rule(signal, readings, width, bounds)
    # A grid's aliases spoil the ends of the range first, and its middle last.
    if rule.bias(_extent(bounds) / 2) > _MOST_BIAS:
        raise ValueError(_too_sparse(rule, bounds))

    shift = MOST_SHIFT * (signal.precision or 0) if is_measured(signal) else signal.bias
    truncation = float(rule.weights @ rule.readings.truncation)
    bias = trotter_error(shift, width) + truncation
    from_times = float(rule.bias(_extent(bounds)))
    energies, values = rule.scan(*(bounds or _likely_range(rule, signal.integer_times)))
    dip = _unexplained_dip(rule, values, from_times + bias)
    lacks_shots = _is_foreign(signal) and not signal.shots.any()
    if dip and lacks_shots and bounds:
        dip = max(dip, _deepest_scatter(rule, bounds) - bias)
    bias += dip

    # An error matters if it is not well below the error bars, nor below the precision.
    stderr = max(rule.typical_stderr, (precision or DEFAULT_PRECISION) / Z_95)
    notable = _HARMLESS_BIAS * stderr
    doubts = [
        *_doubts_of_times(
            rule, from_times, notable, is_bounded=bool(bounds or signal.integer_times)
        ),
        *trotter_doubt(shift, width, stderr),
        *_doubts_of_means(truncation, dip, notable, lacks_shots=lacks_shots),
        *_doubts_of_source(signal, rule, bounds, energies[values.argmax()], dip, notable),
    ]
    half_width = Z_95 * float(allowing_for(from_times + bias, rule.typical_stderr))
    if precision and half_width > _MISSED * precision:
        doubts.append(
            f"The precision of {precision:g} was not reached: the error bars have a half-width of "
            f"{_share(half_width)}."
        )
    height = (signal.probe_norm or 1.0) / (np.sqrt(2 * np.pi) * width)
    return BroadenedSpectrum(rule, height, bias, bounds, tuple(doubts))


def _within_reach(readings: Readings, width: float) -> Readings:
    return readings[readings.times <= _LONGEST_TIME / width]


def _check_depth(signal: Signal, readings: Readings, width: float) -> None:
    t_max = float(np.abs(signal.times).max())
    if not t_max:
        raise ValueError("Every time in the signal is 0, which says nothing about energies.")
    if cut_off_error(t_max, width) > _MOST_BIAS:
        raise ValueError(
            f"The signal is too shallow for a width of {width:g}. {_least_width(t_max)}"
        )
    if len(readings) < 2:
        raise ValueError(
            f"A width of {width:g} needs many times below {_LONGEST_TIME / width:.3g}, each "
            f"measured at two phases, such as X and Y. The signal has {len(readings)}."
        )


def _best_rule(
    signal: Signal, readings: Readings, width: float, bounds: Window | None
) -> Quadrature:
    """Of the rules that hold for these times, the one with the narrowest error bars."""
    periodic = signal.integer_times
    margin = LINE_REACH * width
    period = _period(readings)
    if periodic:
        even_span = random_span = np.pi
    elif bounds:
        # The curve is given over a whole period if that is wider, in case the bounds are wrong.
        even_span = random_span = max(_extent(bounds) + margin, (_extent(bounds) + period) / 2)
    else:
        # With no bounds, one period is all that a grid can show, and two show that it is one.
        even_span = max(period - margin, period / 2)
        random_span = 2 * period
    # A whole time is drawn again by chance, and each draw is then a sample of its own.
    draws = _within_reach(readings_of(signal, pooled=False), width) if periodic else readings
    sampled = MonteCarlo(max(readings, draws, key=len), width, random_span, periodic)
    if sampled.is_valid and not (bounds or periodic):
        return sampled
    grids = [readings, readings.with_origin()] if readings.times[0] else [readings]
    rules = (Trapezoid(each, width, even_span, periodic) for each in grids)
    trapezoid = min(rules, key=lambda rule: float(rule.bias(_extent(bounds))))
    if not sampled.is_valid:
        return trapezoid
    # On uneven times the trapezoid rule has only a bound, which is far above most of its errors.
    harmless = _HARMLESS_BIAS * max(trapezoid.typical_stderr, DEFAULT_PRECISION / Z_95)
    if trapezoid.bias(_extent(bounds)) - trapezoid.cut_off > harmless:
        return sampled

    def typical_error(rule: Quadrature) -> float:
        return float(allowing_for(rule.bias(_extent(bounds)), rule.typical_stderr))

    return min(trapezoid, sampled, key=typical_error)


def _extent(bounds: Window | None) -> float:
    return bounds[1] - bounds[0] if bounds else np.inf


def _period(readings: Readings) -> float:
    """2π over the usual spacing of the times. If they are even, every line repeats after it."""
    spacings = np.diff(readings.times, prepend=-readings.times[0])
    return float(2 * np.pi / np.median(spacings[spacings > _SAME_TIME * readings.times[-1]]))


def _is_foreign(signal: Signal) -> bool:
    return not signal.origin.startswith(_OUR_SOURCES)


def _likely_range(rule: Quadrature, periodic: bool) -> Window:
    """Where to look for the lines of a signal that has no bounds.

    On a grid it is one period about the tallest line. If the grid straddles time 0, every other
    alias is upside down, so a wider range would show dips that are no fault of the data.
    """
    if periodic or isinstance(rule, MonteCarlo):
        return -rule.span, rule.span
    period = _period(rule.readings)
    energies, values = rule.scan(-period, period)
    tallest = float(energies[values.argmax()])
    return tallest - period / 2, tallest + period / 2


def _deepest_scatter(rule: Quadrature, bounds: Window) -> float:
    """The deepest dip that the times do not explain, wherever the curve is given.

    Within the bounds alone, too few energies may be free of lines to show how large the noise is.
    """
    low, high = bounds
    energies, values = rule.scan(high - rule.span, low + rule.span)
    from_times = rule.bias(np.maximum(energies - low, high - energies))
    return float(np.max(-values - from_times))


def _unexplained_dip(rule: Quadrature, values: Array, bias: float) -> float:
    """How far the curve falls below 0, as no spectrum does, beyond what its errors explain."""
    if isinstance(rule, MonteCarlo):
        # Its scatter holds any noise in the means, whether or not shots made it.
        return 0.0
    z = -ndtri(_FALSE_DIP / values.size)
    most_stderr = np.sqrt(rule.weights**2 @ rule.readings.most_variance)
    return float(max(-values.min() - z * most_stderr - bias, 0))


def _most_variances(rule: Quadrature, dip: float) -> Array:
    """Of each reading: that of its shots, and that of any noise which the curve's dip shows."""
    readings = rule.readings
    if isinstance(rule, MonteCarlo) and not readings.most_variance.any():
        # The noise is unknown, and could be all that there is.
        return np.full(len(readings), np.mean(np.abs(readings.values) ** 2) / 2)
    return readings.most_variance + (dip / Z_95) ** 2 / (rule.weights @ rule.weights)


def _excess_width(rule: Quadrature, energy: float, dip: float) -> tuple[float, float]:
    """The height that a line has lost by fading with time, and the standard error of that.

    It is Σ c·(1 - (width·t)²)·Re(Z·exp(iEt)), which is 0 at the centre of a lone, undamped line.
    """
    readings = rule.readings
    squares = (rule.width * readings.times) ** 2
    contrast = rule.weights * (np.average(squares, weights=rule.weights) - squares)
    terms = (readings.values * np.exp(1j * energy * readings.times)).real
    variances = np.var(terms) if isinstance(rule, MonteCarlo) else _most_variances(rule, dip)
    return float(contrast @ terms), float(np.sqrt(np.sum(contrast**2 * variances)))


def _doubts_of_times(
    rule: Quadrature, bias: float, notable: float, *, is_bounded: bool
) -> list[str]:
    doubts = []
    if rule.cut_off > notable:
        doubts.append(
            f"The signal is too shallow for this width, which may move the curve by "
            f"{_share(rule.cut_off)}. The error bars are widened for that. "
            + _least_width(rule.readings.times[-1], notable)
        )
    if bias - rule.cut_off > notable:
        doubts.append(
            "The times are too sparse or uneven for this width, so aliases may move the curve by "
            f"{_share(bias)}. The error bars are widened wherever they could."
        )
    if isinstance(rule, Trapezoid) and not is_bounded:
        doubts.append(
            f"The times are evenly spaced, so every line has an alias every "
            f"{_period(rule.readings):.4g} in energy. To tell them apart, give the signal a "
            "window=(low, high) that holds all the levels."
        )
    return doubts


def _doubts_of_means(
    truncation: float, dip: float, notable: float, *, lacks_shots: bool
) -> list[str]:
    doubts = []
    if truncation > notable:
        doubts.append(
            f"The tensor network was truncated, which may move the curve by {_share(truncation)}. "
            "The error bars are widened for that. Raise the bond dimension, or the width."
        )
    if dip > notable and lacks_shots:
        doubts.append(
            "The signal does not give its shots, so the error bars were taken from the scatter: "
            f"the curve falls below 0 by {_share(dip)}, and no spectrum does. They are rough. "
            "Pass the shots if you know them. If the means are exact, check the signal's window."
        )
    elif dip > notable:
        doubts.append(
            f"The curve falls below 0 by {_share(dip)} more than its errors explain, and no "
            "spectrum does. The means are noisier than their shots say, or a level lies outside "
            "the signal's window. The error bars are widened, but may still be too narrow."
        )
    return doubts


def _doubts_of_source(
    signal: Signal,
    rule: Quadrature,
    bounds: Window | None,
    tallest: float,
    dip: float,
    notable: float,
) -> list[str]:
    doubts = []
    if is_measured(signal):
        doubts.append(
            "The signal's Trotter step was chosen for energies, and has no bound on what it does "
            "to the lines' heights. The error bars leave that out. Fit the source itself instead."
        )
    if signal.noisy or signal.backwards.any():
        doubts.append(
            "The data comes from a device that may be noisy. Noise lowers and widens the lines, "
            "and the error bars leave that out."
        )
    elif _is_foreign(signal):
        total = wrong_total_weight(rule.readings, _most_variances(rule, dip), bounds, notable)
        if total is not None:
            doubts.append(
                f"The signal's total weight, its Z(t) near t = 0, is about {total:.3g} and not 1. "
                "Lost contrast, such as readout error, scales the whole curve by that, and the "
                "error bars leave it out. Otherwise some levels lie outside the signal's window."
            )
        lost, stderr = _excess_width(rule, tallest, dip)
        if lost > max(_WIDER_Z * stderr, notable):
            doubts.append(
                f"The line at {tallest:.4g} is wider than the width. Either it holds several "
                "levels, or noise has damped the signal, which the error bars leave out."
            )
    return doubts


def _too_sparse(rule: Quadrature, bounds: Window | None) -> str:
    readings = rule.readings
    if rule.cut_off > _MOST_BIAS:
        return (
            f"The signal is too shallow for a width of {rule.width:g}: of the times that it "
            f"measured at two phases, the longest of use is {readings.times[-1]:.3g}."
        )
    message = (
        f"The signal's {len(readings):,} times that count at a width of {rule.width:g} are too few "
        "or too far apart, so a line would have aliases. They must start near 0, and be either "
        "a fine enough grid, or many random ones with no holes."
    )
    if bounds is None:
        return (
            f"{message} With no window, aliases must be ruled out at every energy, which takes "
            "more. Give the signal a window=(low, high) that holds all the levels, and these "
            "times may do."
        )
    spacing = 2 * np.pi / (rule.span + LINE_REACH * rule.width)
    return (
        f"{message} For levels between {bounds[0]:.4g} and {bounds[1]:.4g}, a grid's spacing must "
        f"be under {spacing:.3g}. If you know a narrower range, fit dataclasses.replace(signal, "
        "bounds=(low, high))."
    )


def _least_width(t_max: float, error: float = _HARMLESS_BIAS * DEFAULT_PRECISION / Z_95) -> str:
    # A tenth more allows for the rounding of the printed number.
    width = 1.1 * np.sqrt(2) * erfcinv(error) / t_max
    return f"Its longest time of {t_max:.3g} suits a width of {width:.2g} or more."


def _share(error: float) -> str:
    return f"{error:.2g} of a full line's height"
