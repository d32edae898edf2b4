"""The compiled loops over pairs of amplitudes. Importing this loads Numba.

A *program* lists parts to run in turn, each with the start of its table. A negative part stands for
the diagonal terms. A *stage* is a stretch of it that flips none of some row qubits, so that the
rows fall into independent *tasks*, one for each state and each value of those qubits. The tasks are
dealt out in turn to ``n_shares`` threads, and a call runs those of one ``share``.

`evolve_plain` is ordinary Numba. `evolve_vectorised` gives the same states faster, by writing its
own vector instructions. benchmarks/loops.py measures the one against the other.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from .._checks import Array
from ..errors import warn
from .pairs import SHORTEST_RUN

#: The arrays of `pairs.Lists`.
_Lists = tuple[Array, Array, Array, Array]
#: Each row's string, where each row begins, and each amplitude's entry in a diagonal's table.
_Diagonal = tuple[Array, Array, Array]

# The loop that Numba vectorises by itself pays only on runs of columns this long.
_LONG_RUN = 4 * SHORTEST_RUN
# The types that `Kernels.run` passes, for which the vectorised loop is tried.
_EVOLVE_TYPES = """(
    int64[:, ::1], int64, int64, int64[:, ::1],
    Tuple((int64[:, ::1], uint32[:, ::1], int64[::1], uint32[:, ::1])),
    Tuple((int64[::1], uint32[::1], uint32[::1])),
    complex128[:, ::1], complex128[:, ::1],
)"""


def _compiled(function: Callable[..., Any]) -> Any:
    options = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # There is no folder to which the cache could be written.
        return numba.njit(**options)(function)


@cache
def evolution_loop() -> Callable[..., None]:
    """The vectorised loop, or the plain one if this release of Numba cannot compile that."""
    try:
        evolve_vectorised.compile(_EVOLVE_TYPES)
    except Exception as error:
        warn(
            f"Numba {numba.__version__} could not compile the simulator's fastest loop "
            f"({type(error).__name__}), so a slower one is used. The results are the same."
        )
        return evolve_plain
    return evolve_vectorised


@_compiled
def _task(number: int, mask: int, n_states: int) -> tuple[int, int]:
    """A task's state, or -1 past the last task, and the value of the mask's qubits in its rows."""
    bits, state = divmod(number, n_states)
    value = 0
    while mask:
        lowest = mask & -mask
        value |= lowest * (bits & 1)
        mask ^= lowest
        bits >>= 1
    return -1 if bits else state, value


@_compiled
def _rows_of(strings: Array, first: int, stop: int, mask: int, value: int, chosen: Array) -> int:
    """Put a task's rows at the start of ``chosen``, and return their number."""
    n_rows = 0
    for row in range(first, stop):
        chosen[n_rows] = row
        n_rows += strings[row] & mask == value
    return n_rows


@_compiled
def _apply_diagonal(
    state: Array, turns: Array, shift: int, diagonal: _Diagonal, mask: int, value: int
) -> None:
    """Multiply each amplitude of a task by exp(-iEτ), for its diagonal energy E."""
    strings, offsets, levels = diagonal
    for row in range(strings.size):
        if strings[row] & mask == value:
            for i in range(offsets[row], offsets[row + 1]):
                state[i] *= turns[np.uint64(shift + levels[i])].conjugate()


@numba.njit(inline="always")
def _rotate(state: Array, i: int, j: int, turn: complex, imaginary: bool) -> None:
    """exp(-iBτ) on one pair (u, v), given turn = exp(i·g·τ) = c + i·s.

    A real coupling g gives (c·u - i·s·v, c·v - i·s·u), and an imaginary one i·g gives
    (c·u + s·v, c·v - s·u). Numba would multiply by c and s as if they were complex.
    """
    u = state[i]
    v = state[j]
    c = turn.real
    s = turn.imag
    if imaginary:
        state[i] = complex(c * u.real + s * v.real, c * u.imag + s * v.imag)
        state[j] = complex(c * v.real - s * u.real, c * v.imag - s * u.imag)
    else:
        state[i] = complex(c * u.real + s * v.imag, c * u.imag - s * v.real)
        state[j] = complex(c * v.real + s * u.imag, c * v.imag - s * u.real)


@_compiled
def evolve_plain(
    stages: Array,
    share: int,
    n_shares: int,
    program: Array,
    lists: _Lists,
    diagonal: _Diagonal,
    turns: Array,
    states: Array,
) -> None:
    """Run a program in place. ``turns`` holds exp(i·g·τ), for all states or for each."""
    parts, rows, strings, columns = lists
    chosen = np.empty(diagonal[0].size + 1, np.uint32)
    for stage in range(len(stages)):
        begin, end, mask = stages[stage]
        task = share
        while True:
            number, value = _task(task, mask, len(states))
            if number < 0:
                break
            task += n_shares
            state = states[number]
            table = turns[number % len(turns)]
            for step in range(begin, end):
                part, shift = program[step]
                if part < 0:
                    _apply_diagonal(state, table, shift, diagonal, mask, value)
                    continue
                imaginary = parts[part, 2] == 1
                n_rows = _rows_of(strings, parts[part, 0], parts[part, 1], mask, value, chosen)
                for row in chosen[:n_rows]:
                    left, right, kind, first, stop = rows[row]
                    entry = np.uint64(shift + kind)
                    for c in range(first, stop):
                        turn = table[entry + columns[c, 2]]
                        _rotate(state, left + columns[c, 0], right + columns[c, 1], turn, imaginary)


def _vector_rotation(imaginary: bool, width: int) -> Any:
    """`_rotate` on ``width`` neighbouring pairs, as vectors. Numba takes one float at a time."""
    lanes = range(2 * width)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(position: int, index: Any, kind: Any) -> Any:
            """That of an entry of the array which is the argument at this position."""
            array = context.make_array(signature.args[position])
            data = array(context, builder, arguments[position]).data
            return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())

        def pick(vector: Any, order: list[int]) -> Any:
            indices = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
            return builder.shuffle_vector(vector, vector, indices)

        _, i, j, _, k = arguments
        amplitudes = ir.VectorType(ir.DoubleType(), len(lanes))
        one_complex = ir.VectorType(ir.DoubleType(), 2)
        places = [address(0, index, amplitudes) for index in (i, j)]
        u, v = (builder.load(place, align=8, typ=amplitudes) for place in places)
        turn = builder.load(address(3, k, one_complex), align=8, typ=one_complex)
        cosine = pick(turn, [0] * len(lanes))
        sine = pick(turn, [1] * len(lanes))
        if imaginary:
            mixed_in = [(v, sine), (u, builder.fneg(sine))]
        else:
            # Multiplying by -i swaps the real and imaginary parts, and negates the second.
            sine = builder.fmul(sine, ir.Constant(amplitudes, [(-1.0) ** n for n in lanes]))
            swap = [n ^ 1 for n in lanes]
            mixed_in = [(pick(v, swap), sine), (pick(u, swap), sine)]
        for own, other, place in zip((u, v), mixed_in, places, strict=True):
            terms = [builder.fmul(*pair, flags=["contract"]) for pair in ((own, cosine), other)]
            builder.store(builder.fadd(*terms, flags=["contract"]), place, align=8)

    @intrinsic
    def rotate(_: Any, state: Any, i: Any, j: Any, turns: Any, k: Any) -> Any:
        return numba.void(state, numba.uint64, numba.uint64, turns, numba.uint64), build

    return rotate


def _mixer(*, imaginary: bool, width: int, two_rows: bool) -> Any:
    """The rotation of a part's chosen rows.

    Args:
        width: How many neighbouring columns make one vector.
        two_rows: Whether two rows with the same columns share the reading of them, at width 1.
    """
    rotate = _vector_rotation(imaginary, width)

    @numba.njit(inline="always")
    def mix(
        state: Array, turns: Array, shift: int, rows: Array, chosen: Array, n: int, columns: Array
    ) -> None:
        done = 0
        while done < n:
            row = chosen[done]
            twin = chosen[min(done + 1, n - 1)]
            left = rows[row, 0]
            right = rows[row, 1]
            entry = np.uint64(shift + rows[row, 2])
            if two_rows and twin != row and rows[twin, 3] == rows[row, 3]:
                twin_left = rows[twin, 0]
                twin_right = rows[twin, 1]
                twin_entry = np.uint64(shift + rows[twin, 2])
                for c in range(rows[row, 3], rows[row, 4]):
                    i = columns[c, 0]
                    j = columns[c, 1]
                    kind = columns[c, 2]
                    rotate(state, left + i, right + j, turns, entry + kind)
                    rotate(state, twin_left + i, twin_right + j, turns, twin_entry + kind)
                done += 2
                continue
            for c in range(rows[row, 3], rows[row, 4], np.uint32(width)):
                kind = columns[c, 2]
                rotate(state, left + columns[c, 0], right + columns[c, 1], turns, entry + kind)
            done += 1

    return mix


_mix_real = _mixer(imaginary=False, width=1, two_rows=True)
_mix_imaginary = _mixer(imaginary=True, width=1, two_rows=True)
_mix_real_runs = _mixer(imaginary=False, width=SHORTEST_RUN, two_rows=False)
_mix_imaginary_runs = _mixer(imaginary=True, width=SHORTEST_RUN, two_rows=False)


@_compiled
def evolve_vectorised(
    stages: Array,
    share: int,
    n_shares: int,
    program: Array,
    lists: _Lists,
    diagonal: _Diagonal,
    turns: Array,
    states: Array,
) -> None:
    """`evolve_plain`, with each amplitude, or each run of neighbouring ones, as a vector."""
    parts, rows, strings, columns = lists
    chosen = np.empty(diagonal[0].size + 1, np.uint32)
    for stage in range(len(stages)):
        begin, end, mask = stages[stage]
        task = share
        while True:
            number, value = _task(task, mask, len(states))
            if number < 0:
                break
            task += n_shares
            state = states[number]
            table = turns[number % len(turns)]
            for step in range(begin, end):
                part = program[step, 0]
                shift = program[step, 1]
                if part < 0:
                    _apply_diagonal(state, table, shift, diagonal, mask, value)
                    continue
                imaginary = parts[part, 2] == 1
                has_runs = parts[part, 3] > 1
                n_rows = _rows_of(strings, parts[part, 0], parts[part, 1], mask, value, chosen)
                if imaginary and has_runs:
                    _mix_imaginary_runs(state, table, shift, rows, chosen, n_rows, columns)
                elif imaginary:
                    _mix_imaginary(state, table, shift, rows, chosen, n_rows, columns)
                elif has_runs:
                    _mix_real_runs(state, table, shift, rows, chosen, n_rows, columns)
                else:
                    _mix_real(state, table, shift, rows, chosen, n_rows, columns)


@_compiled
def act(
    stages: Array,
    share: int,
    n_shares: int,
    program: Array,
    lists: _Lists,
    most_rows: int,
    table: Array,
    states: Array,
    totals: Array,
) -> None:
    """Add the program's parts, times the states, to ``totals``. ``table`` holds g."""
    parts, rows, strings, columns = lists
    chosen = np.empty(most_rows + 1, np.uint32)
    for stage in range(len(stages)):
        begin, end, mask = stages[stage]
        task = share
        while True:
            number, value = _task(task, mask, len(states))
            if number < 0:
                break
            task += n_shares
            state = states[number]
            total = totals[number]
            for part in program[begin:end]:
                run = parts[part, 3]
                n_rows = _rows_of(strings, parts[part, 0], parts[part, 1], mask, value, chosen)
                for row in chosen[:n_rows]:
                    left = rows[row, 0]
                    right = rows[row, 1]
                    entry = rows[row, 2]
                    if run < _LONG_RUN:
                        for c in range(rows[row, 3], rows[row, 4]):
                            i = left + columns[c, 0]
                            j = right + columns[c, 1]
                            g = table[entry + columns[c, 2]]
                            u = state[i]
                            total[i] += g * state[j]
                            total[j] += np.conj(g) * u
                        continue
                    for first in range(np.int64(rows[row, 3]), rows[row, 4], run):
                        i = left + columns[first, 0]
                        j = right + columns[first, 1]
                        g = table[entry + columns[first, 2]]
                        for k in range(np.uint64(run)):
                            total[i + k] += g * state[j + k]
                        for k in range(np.uint64(run)):
                            total[j + k] += np.conj(g) * state[i + k]


@_compiled
def correlate(
    first: int, stop: int, lists: _Lists, adjoints: Array, states: Array, sums: Array
) -> None:
    """Add to each entry of these parts' tables the derivative of Σ⟨λ|B|ψ⟩ in it."""
    parts, rows, _, columns = lists
    for number in range(len(states)):
        bra = adjoints[number]
        ket = states[number]
        for part in range(first, stop):
            phase = 1j if parts[part, 2] else 1 + 0j
            for row in range(parts[part, 0], parts[part, 1]):
                left = rows[row, 0]
                right = rows[row, 1]
                entry = rows[row, 2]
                for c in range(rows[row, 3], rows[row, 4]):
                    i = left + columns[c, 0]
                    j = right + columns[c, 1]
                    there = bra[i].conjugate() * ket[j]
                    back = bra[j].conjugate() * ket[i]
                    sums[entry + columns[c, 2]] += phase * there + phase.conjugate() * back
