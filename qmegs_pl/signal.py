"""The measured data: all that passes from the quantum side to the classical side."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Array, Window

__all__ = ["Cost", "Signal"]

# Means this far outside [-1, 1] are rounding, not a mistake.
_ROUNDING = 1e-9
_COLUMNS = (
    *("times", "phases", "shots", "means", "rounds", "merged", "backwards", "steps"),
    *("bras", "kets", "truncation"),
)
# A greater number is no state's, and would make a matrix too large to hold.
_MAX_STATES = 64
#: The length of the circuit that measures two states' overlap, at a time of 0. No signal holds it.
INSTANT = 1e-100


@dataclass(frozen=True)
class Cost:
    """The quantum resources of an experiment. One state needs no circuit for a time of 0.

    Attributes:
        t_max: The longest evolution.
        t_total: The sum of \\|t| over every shot. This is twice the paper's T_total, which counts
            an X, Y pair once.
        n_circuits: The number of circuits, after merging equal ones.
        n_shots: The number of shots. Exact means count none.
    """

    t_max: float = 0.0
    t_total: float = 0.0
    n_circuits: int = 0
    n_shots: int = 0

    def __add__(self, other: Cost) -> Cost:
        return Cost(
            max(self.t_max, other.t_max),
            self.t_total + other.t_total,
            self.n_circuits + other.n_circuits,
            self.n_shots + other.n_shots,
        )

    def __str__(self) -> str:
        return (
            f"{self.n_circuits:,} circuits, {self.n_shots:,} shots, "
            f"t_max {self.t_max:.4g}, t_total {self.t_total:.4g}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Signal:
    """Hadamard-test outcomes, one row a circuit. Immutable; ``a + b`` joins two.

    A row's mean estimates Re(exp(-i·phase)·Z(time)), where Z(t) = ⟨ψ|exp(-iHt)|ψ⟩. Phase 0 is the
    paper's X, and π/2 its Y. With several states, Z is the entry ⟨ψ_bra|exp(-iHt)|ψ_ket⟩.

    Attributes:
        times: The evolution times.
        phases: The ancilla's phases.
        shots: The shots behind each mean. 0 marks an exact mean, and None sets 0 throughout.
        means: The means of the ±1 outcomes.
        depth: The width T of the times' distribution, if known.
        window: The energies that a fit reports, if known. They bound the spectrum too, unless
            ``bounds`` does.
        bounds: Bounds on the spectrum, where the experiment was given a window of its own.
        precision: The precision that the experiment aimed at, if any.
        integer_times: Whether times are powers of a unitary, so that energies are modulo 2π.
        origin: A line that describes the source.
        bias: A bound on the shift that Trotter error gives any eigenvalue.
        bias_from: How that bound was found.
        step: The Trotter step, if there was one. With ``steps``, it is the one that was searched.
        step_limit: With ``steps``, about the step at which a high level would fold onto a low one.
        bias_order: The leading power of the step in that shift.
        rounds: Each row's round, counted from 0, in an experiment that deepened by rounds.
        merged: True for a row whose shots ran inside an equal circuit of an earlier row.
        backwards: True for a row of negative time whose circuit really evolved backwards. False if
            it ran \\|time| and was conjugated, or if that is not known.
        steps: Each row's Trotter step, in an experiment that ran several to measure the shift in
            place of bounding it. Otherwise 0.
        bras: Each row's state on the left, counted from 0.
        kets: Its state on the right.
        sectors: A label for each state, if entries between different labels are known to be 0.
        real: Whether H and the several states are known to be real, so that Z is symmetric.
        noisy: Whether it was measured on a device that may have had noise.
        truncation: How far each row's exact mean may be off, because a tensor network was cut.
        probe_norm: ⟨O†O⟩, if the state is a probe O applied to another state, and normalised.
    """

    times: Array
    phases: Array
    shots: Array
    means: Array
    _: KW_ONLY
    depth: float | None = None
    window: Window | None = None
    bounds: Window | None = None
    precision: float | None = None
    integer_times: bool = False
    origin: str = ""
    bias: float = 0.0
    bias_from: str = ""
    step: float | None = None
    step_limit: float | None = None
    bias_order: int | None = None
    rounds: Array = 0  # type: ignore[assignment]
    merged: Array = False  # type: ignore[assignment]
    backwards: Array = False  # type: ignore[assignment]
    steps: Array = 0.0  # type: ignore[assignment]
    bras: Array = 0  # type: ignore[assignment]
    kets: Array = 0  # type: ignore[assignment]
    sectors: tuple[int, ...] = ()
    real: bool = False
    noisy: bool = False
    truncation: Array = 0.0  # type: ignore[assignment]
    probe_norm: float | None = None

    def __post_init__(self) -> None:
        times = _checks.vector("times", self.times)
        if times.size == 0:
            raise ValueError("The signal is empty: it needs at least one row.")
        clean: dict[str, Any] = {
            "times": times,
            "phases": _column("phases", self.phases, times.size),
            "shots": _counts("shots", 0 if self.shots is None else self.shots, times.size),
            "means": _column("means", self.means, times.size, spread=False),
            "rounds": _counts("rounds", self.rounds, times.size),
            "merged": _column("merged", self.merged, times.size).astype(bool),
            "backwards": _column("backwards", self.backwards, times.size).astype(bool)
            & (times < 0),
            "steps": np.abs(_column("steps", self.steps, times.size)),
            "bras": _counts("bras", self.bras, times.size),
            "kets": _counts("kets", self.kets, times.size),
            "sectors": tuple(_counts("sectors", self.sectors, len(self.sectors)).tolist()),
            "real": bool(self.real),
            "noisy": bool(self.noisy),
            "truncation": np.abs(_column("truncation", self.truncation, times.size)),
            "probe_norm": self.probe_norm and _checks.positive("probe_norm", self.probe_norm),
            "depth": None if self.depth is None else _checks.positive("depth", self.depth),
            "window": None if self.window is None else _checks.window(self.window),
            "bounds": None if self.bounds is None else _checks.window(self.bounds),
            "precision": self.precision and _checks.positive("precision", self.precision),
            "integer_times": bool(self.integer_times),
            "origin": str(self.origin),
            "bias": _checks.positive("bias", self.bias, or_zero=True),
            "bias_from": str(self.bias_from),
            "step": None if self.step is None else _checks.positive("step", self.step),
            "step_limit": self.step_limit and _checks.positive("step_limit", self.step_limit),
            "bias_order": self.bias_order and _checks.count("bias_order", self.bias_order),
        }
        outside = np.flatnonzero((np.abs(clean["means"]) > 1 + _ROUNDING) & (clean["shots"] > 0))
        if outside.size:
            raise ValueError(
                f"Means of ±1 shots must lie in [-1, 1], but the one at time {times[outside[0]]:g} "
                f"is {clean['means'][outside[0]]:g}. Use shots=None for rescaled data."
            )
        if self.integer_times:
            _checks.whole_times(times)
        highest = max(clean["bras"].max(), clean["kets"].max())
        if highest >= (n_states := len(self.sectors) or _MAX_STATES):
            raise ValueError(f"States are numbered from 0 to {n_states - 1}, but one is {highest}.")
        for name, value in clean.items():
            if name in _COLUMNS:
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    @classmethod
    def from_complex(
        cls, times: ArrayLike, values: ArrayLike, shots: ArrayLike | None = 1, **known: Any
    ) -> Signal:
        """Make two rows from each estimate X + iY of Z(t).

        Args:
            times: The evolution times.
            values: The complex estimates, one for each time.
            shots: The shots behind each of X and Y: one number, one for each time, or None.
            known: Any of ``depth``, ``window``, ``integer_times``, ``origin``, ``bias``, ``step``,
                ``backwards=True`` if the negative times were really run backwards, and ``bras`` and
                ``kets``, with a state for each time.
        """
        at = _checks.vector("times", times)
        z = _checks.vector("values", values, complex)
        if z.size != at.size:
            raise ValueError(f"values has length {z.size}, but times has length {at.size}.")
        counts = np.zeros(at.size) if shots is None else _counts("shots", shots, at.size)
        if shots is not None and not counts.all():
            raise ValueError("shots must be positive, or None for exact values, but got 0.")
        for name in ("backwards", "bras", "kets"):
            if np.ndim(known.get(name, 0)):
                known[name] = np.repeat(known[name], 2)
        return cls(*both_quadratures(at), np.repeat(counts, 2), z.view(float), **known)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the signal atomically, as a table for ``.csv`` and ``.tsv``, else as JSON."""
        from .io import signals

        signals.save(self, Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Signal:
        """Read a saved signal, a table of data from anywhere, or a checkpoint's rows so far."""
        from .io import signals

        return signals.load(Path(path))

    @property
    def cost(self) -> Cost:
        """What the rows cost to measure."""
        return cost_of(self.times, self.shots, needs_circuit(self), self.merged)

    def __len__(self) -> int:
        return self.times.size

    def __add__(self, other: Signal) -> Signal:
        if not isinstance(other, Signal):
            return NotImplemented
        return join([self, other])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Signal) and all(
            np.array_equal(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)
        )

    def __setstate__(self, state: dict[str, object]) -> None:
        # Unpickled and deep-copied arrays come back writeable.
        self.__dict__.update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        return f"<Signal of {len(self):,} rows: {self.cost}>"


def as_signal(X: Any, y: ArrayLike | None, shots: int, depth: float | None) -> Signal:
    """The data given to a ``fit``: a signal, or times and values."""
    if isinstance(X, Signal) and y is None:
        return X
    if y is None or isinstance(X, Signal) or hasattr(X, "measure"):
        raise TypeError(
            "Expected a source, a Signal, or times together with values, "
            f"but got {type(X).__name__} and {type(y).__name__}."
        )
    # scikit-learn's tools pass one feature as a column.
    times = np.ravel(X) if np.shape(X)[1:] == (1,) else X
    return Signal.from_complex(times, y, shots or None, depth=depth)


def join(signals: Sequence[Signal]) -> Signal:
    """All the rows, with what is true of them together."""
    if len({signal.integer_times for signal in signals}) > 1:
        raise ValueError("Cannot join a signal of integer powers with one of real times.")
    if len({signal.sectors for signal in signals} - {()}) > 1:
        raise ValueError("Cannot join the signals of different sets of states.")
    norms = [signal.probe_norm or 1.0 for signal in signals]
    if not np.allclose(norms, norms[0], rtol=_ROUNDING, atol=0):
        raise ValueError("Cannot join the signals of different probes.")
    depths = [signal.depth or 0.0 for signal in signals]
    formulas = {(signal.step, signal.bias_order) for signal in signals}
    step, bias_order = formulas.pop() if len(formulas) == 1 else (None, None)
    if len({signal.steps.any() for signal in signals}) > 1:
        raise ValueError("Cannot join a signal of several Trotter steps with one of a single step.")
    loosest = max(signals, key=lambda signal: signal.bias)
    if signals[-1].steps.any():
        step, bias_order = min((signal.step, signal.bias_order) for signal in signals)
        # The rows of any longer step were given up, and their bound with them.
        loosest = max((each for each in signals if each.step == step), key=lambda each: each.bias)
    origins = (part for signal in signals for part in signal.origin.split("; ") if part)
    return Signal(
        **{name: np.concatenate([getattr(s, name) for s in signals]) for name in _COLUMNS},
        depth=max(depths) if all(depths) else None,
        window=hull(*(signal.window for signal in signals)),
        bounds=hull(*(signal.bounds for signal in signals)),
        precision=min((signal.precision for signal in signals if signal.precision), default=None),
        integer_times=signals[0].integer_times,
        origin="; ".join(dict.fromkeys(origins)),
        bias=loosest.bias,
        bias_from=loosest.bias_from,
        step=step,
        step_limit=min((each.step_limit for each in signals if each.step_limit), default=None),
        bias_order=bias_order,
        sectors=max(signal.sectors for signal in signals),
        real=all(signal.real for signal in signals),
        noisy=any(signal.noisy for signal in signals),
        probe_norm=signals[0].probe_norm,
    )


def count_states(signal: Signal) -> int:
    return len(signal.sectors) or 1 + int(max(signal.bras.max(), signal.kets.max()))


def mean_signal(signal: Signal) -> Signal:
    """The rows of each state with itself, taken as those of one mixed state."""
    if count_states(signal) == 1:
        return signal
    own = signal.bras == signal.kets
    if (missing := np.setdiff1d(range(count_states(signal)), signal.bras[own])).size:
        raise ValueError(
            f"No row has state {missing[0]} on both sides. Each state needs such rows, and they "
            "are numbered from 0."
        )
    zero = np.array(0)
    return replace(select(signal, own), bras=zero, kets=zero, sectors=(), real=False)


def check_one_state(n_states: int) -> None:
    if n_states > 1:
        raise TypeError(f"This is a signal or source of {n_states} states. Fit it with QFAMES.")


def hull(*windows: Window | None) -> Window | None:
    """The least range that holds all those given."""
    edges = [edge for window in windows for edge in window or ()]
    return (min(edges), max(edges)) if edges else None


def select(signal: Signal, rows: Array) -> Signal:
    """The signal cut down to some of its rows."""
    return replace(signal, **{name: getattr(signal, name)[rows] for name in _COLUMNS})


def both_quadratures(times: Array) -> tuple[Array, Array]:
    """The times and phases of an X row and then a Y row for each time."""
    return np.repeat(times, 2).astype(float), np.tile([0.0, np.pi / 2], times.size)


def needs_circuit(signal: Signal) -> Array:
    """Which rows are not known beforehand. At time 0, a state's overlap with itself is."""
    return (signal.times != 0) | (signal.bras != signal.kets)


def cost_of(times: Array, shots: Array, run: Array, merged: Array | None = None) -> Cost:
    """The cost of the rows that are ``run``."""
    return Cost(
        t_max=float(np.abs(times).max(initial=0)),
        t_total=float(np.abs(times) @ shots),
        n_circuits=int(np.count_nonzero(run if merged is None else run & ~merged)),
        n_shots=int(shots[run].sum()),
    )


def distinct_circuits(
    times: Array, phases: Array, backwards: Array | bool = False, entries: Array | int = 0
) -> tuple[Array, Array, Array, Array]:
    """Reduce rows to circuits with time ≥ 0 and phase in [0, π), in order of time.

    Z(-t) is the conjugate of Z(t), and adding π to a phase negates the outcome. Rows that run
    ``backwards`` share circuits only with each other, and so do those of one of ``entries``.

    Returns:
        The circuits' times and phases, and for each row its circuit and the sign by which that
        circuit's outcome is multiplied.
    """
    turns, reduced = np.divmod(np.where(times < 0, -phases, phases), np.pi)
    keys = np.abs(times) + 1j * (reduced + 4 * np.asarray(backwards) + 8 * entries)
    _, first, circuit = np.unique(keys, return_index=True, return_inverse=True)
    return np.abs(times)[first], reduced[first], circuit, 1 - 2 * (turns % 2)


def _column(name: str, values: ArrayLike, size: int, *, spread: bool = True) -> Array:
    array = _checks.vector(name, values)
    if spread and np.ndim(values) == 0:
        return np.full(size, array[0])
    if array.size != size:
        raise ValueError(f"{name} has length {array.size}, but times has length {size}.")
    return array


def _counts(name: str, values: ArrayLike, size: int) -> Array:
    array = _column(name, values, size)
    wrong = array[(array < 0) | (array != np.round(array)) | (array > 2**53)]
    if wrong.size:
        raise ValueError(f"{name} must be non-negative integers, but got {wrong[0]:g}.")
    return array.astype(np.int64)
