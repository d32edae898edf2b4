"""The action of H, and of its layers' exponentials, on states of shape (batch, size)."""

from functools import cached_property

import numpy as np

from .._checks import Array
from ..operators.formula import Segment
from ..operators.paulis import PauliSum, couplings, letters, signs
from .space import Space

# Qubits that one dense matrix product handles. Fewer means more passes, and more means more flops.
_CHUNK = 4
# Above this size, a block's index array is rebuilt at each use and not stored.
_STORED_INDICES = 2**16
_PAULI = {
    "X": np.array([[0.0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1.0, 0], [0, -1]]),
}


#: A part's exponential, in the form that its own `evolve` takes.
Factors = list[Array]


class _Block:
    """Commuting terms with one flip pattern x: (Bψ)[j] = g[j]·ψ[j ^ x].

    B² is diagonal, so exp(-iBτ) = cos(\\|g|τ) - i·sin(\\|g|τ)·B/\\|g|. The sizes \\|g| take few
    distinct values in most models, and the sines are computed once for each.
    """

    def __init__(self, paulis: PauliSum, terms: list[int], space: Space) -> None:
        self._words = [paulis.words[j] for j in terms]
        self.terms, self.space, self.x = terms, space, paulis.words[terms[0]][0]
        self.g = couplings(paulis, terms, space.basis)
        self._partners: Array | None = None
        if self.x and (space.subset is not None or space.size <= _STORED_INDICES):
            self._partners = space.locate(space.basis ^ self.x)[0]

    @property
    def partners(self) -> Array:
        return self.space.basis ^ self.x if self._partners is None else self._partners

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        return np.unique(np.abs(self.g) if self.x else self.g, return_inverse=True)

    def act(self, states: Array) -> Array:
        return self.g * (states.take(self.partners, axis=1) if self.x else states)

    def prepare(self, durations: Array) -> Factors:
        sizes, which = self._table
        angles = np.outer(durations, sizes)
        if not self.x:
            return [np.exp(-1j * angles).take(which, axis=1)]
        sines = -1j * (np.sin(angles) / np.where(sizes > 0, sizes, 1))
        return [np.cos(angles).take(which, axis=1), sines.take(which, axis=1) * self.g]

    def evolve(self, states: Array, prepared: Factors) -> Array:
        if not self.x:
            return states * prepared[0]
        moved = states.take(self.partners, axis=1) * prepared[1]
        moved += states * prepared[0]
        return moved

    def correlate(self, adjoints: Array, states: Array) -> Array:
        """What `contract` needs for Σ⟨λ|P|ψ⟩ over a batch. It is linear, so it can be summed."""
        moved = states.take(self.partners, axis=1) if self.x else states
        return np.einsum("ij,ij->j", adjoints.conj(), moved)

    def contract(self, correlation: Array) -> Array:
        # One term can leave the space, though the block's sum does not.
        correlation = correlation * self.space.locate(self.space.basis ^ self.x)[1]
        return np.array([signs(word, self.space.basis) @ correlation for word in self._words])


class _Field:
    """Terms on single, distinct qubits of the full space, applied a few qubits at a time."""

    def __init__(self, paulis: PauliSum, terms: list[int]) -> None:
        self.terms, n = terms, paulis.n_qubits
        self._sizes = np.zeros(n)
        self._paulis = np.zeros((n, 2, 2), complex)
        self._qubits = []
        for j in terms:
            ((q, letter),) = letters(paulis.words[j], n).items()
            self._qubits.append(q)
            self._sizes[q], self._paulis[q] = paulis.coefficients[j], _PAULI[letter]
        self._chunks = np.array_split(np.arange(n), -(-n // _CHUNK))

    @cached_property
    def _sums(self) -> list[Array]:
        sums = []
        for chunk in self._chunks:
            total = np.zeros((1, 1))
            for q in chunk:
                term = np.kron(np.eye(len(total)), self._sizes[q] * self._paulis[q])
                total = np.kron(total, np.eye(2)) + term
            sums.append(total if total.imag.any() else total.real.copy())
        return sums

    def act(self, states: Array) -> Array:
        *firsts, last = self._sums
        result, rest = (
            (states.reshape(-1, len(last)) @ last.T).reshape(states.shape),
            states.shape[1],
        )
        for matrix in firsts:
            rest //= len(matrix)
            product = (matrix @ states.reshape(-1, len(matrix), rest)).reshape(states.shape)
            result = np.add(result, product, out=result if result.dtype == product.dtype else None)
        return result

    def prepare(self, durations: Array) -> Factors:
        angles = np.outer(durations, self._sizes)[:, :, None, None]
        turns = np.cos(angles) * np.eye(2) - 1j * np.sin(angles) * self._paulis.swapaxes(1, 2)
        products = []
        for chunk in self._chunks:
            product = turns[:, chunk[-1]]
            for q in chunk[-2::-1]:
                product = turns[:, q, :, None, :, None] * product[:, None, :, None, :]
                product = product.reshape(len(durations), 2 * product.shape[2], -1)
            products.append(product)
        return products

    def evolve(self, states: Array, prepared: Factors) -> Array:
        # Each product moves its qubits from the front to the back, so the last restores the order.
        for matrix in prepared:
            states = states.reshape(len(states), matrix.shape[1], -1).swapaxes(1, 2) @ matrix
        return states.reshape(len(states), -1)

    def correlate(self, adjoints: Array, states: Array) -> Array:
        """Each chunk's reduced matrix Σ conj(λ_a)·ψ_b, flattened and joined."""
        bras, parts, rest = adjoints.conj(), [], states.shape[1]
        for chunk in self._chunks:
            size, rest = 2**chunk.size, rest >> chunk.size
            left, right = (x.reshape(-1, size, rest) for x in (bras, states))
            parts.append(np.tensordot(left, right, ([0, 2], [0, 2])).ravel())
        return np.concatenate(parts)

    def contract(self, correlation: Array) -> Array:
        ends = np.cumsum([4**chunk.size for chunk in self._chunks])
        values = []
        for chunk, matrix in zip(self._chunks, np.split(correlation, ends[:-1]), strict=True):
            for k, q in enumerate(chunk):
                split = matrix.reshape(2 * (2**k, 2, 2 ** (chunk.size - k - 1)))
                values.append(np.einsum("iajibj,ab->", split, self._paulis[q]))
        return np.array(values)[self._qubits]


#: Commuting terms that are applied together.
Part = _Block | _Field


class Kernels:
    """A Pauli sum, less its constant, compiled for one space."""

    def __init__(self, paulis: PauliSum, space: Space) -> None:
        self.paulis, self.space, self.size = paulis, space, space.size
        self.layers: list[list[Part]] = []
        for layer in paulis.layers:
            field, blocks = split_layer(paulis, layer, space)
            self.layers.append([_Block(paulis, block, space) for block in blocks])
            self.layers[-1] += [_Field(paulis, field)] if field else []
        #: Whether H is a real matrix, which makes evolving backwards a complex conjugation.
        self.real = paulis.real

    @property
    def basis(self) -> Array:
        return self.space.basis

    @property
    def passes(self) -> int:
        """The rough cost of `act`, in passes over a state."""
        parts = (part for layer in self.layers for part in layer)
        return sum(self.paulis.n_qubits // 2 if isinstance(p, _Field) else 2 for p in parts) + 1

    @property
    def bounds(self) -> tuple[float, float]:
        """Gershgorin's bounds on the spectrum of H - constant."""
        centres, radii = np.zeros(1), np.zeros(1)
        for part in (part for layer in self.layers for part in layer):
            if isinstance(part, _Field):
                radii = radii + np.abs(self.paulis.coefficients[part.terms]).sum()
            elif part.x:
                radii = radii + np.abs(part.g)
            else:
                centres = centres + part.g
        return float((centres - radii).min()), float((centres + radii).max())

    def act(self, states: Array) -> Array:
        """(H - constant)·ψ."""
        total = np.zeros(states.shape, states.dtype if self.real else complex)
        for layer in self.layers:
            for part in layer:
                total += part.act(states)
        return total

    def prepare(self, segment: Segment) -> list[tuple[Part, Factors]]:
        """A segment's exponentials. A duration is one number, or one for each state of a batch."""
        known: dict[tuple[int, bytes], list[tuple[Part, Factors]]] = {}
        steps = []
        for layer, duration in segment:
            durations = np.atleast_1d(duration).astype(float)
            key = layer, durations.tobytes()
            if key not in known:
                known[key] = [(part, part.prepare(durations)) for part in self.layers[layer]]
            steps += known[key]
        return steps

    @staticmethod
    def run(states: Array, prepared: list[tuple[Part, Factors]]) -> Array:
        for part, exponential in prepared:
            states = part.evolve(states, exponential)
        return states

    def evolve(self, states: Array, segment: Segment) -> Array:
        """Run a segment once, holding one exponential at a time."""
        for layer, duration in segment:
            for part in self.layers[layer]:
                states = part.evolve(states, part.prepare(np.atleast_1d(duration)))
        return states


def split_layer(
    paulis: PauliSum, layer: list[list[int]], space: Space
) -> tuple[list[int], list[list[int]]]:
    """A layer's terms that form a field, if they are enough to pay, and its other blocks."""
    single = [
        block
        for block in layer
        if len(block) == 1
        and (paulis.words[block[0]][0] | paulis.words[block[0]][1]).bit_count() == 1
    ]
    if space.subset is not None or len(single) * _CHUNK <= paulis.n_qubits:
        return [], layer
    return [block[0] for block in single], [block for block in layer if block not in single]
