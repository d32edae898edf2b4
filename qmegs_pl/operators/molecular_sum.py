"""A molecule's Pauli terms: listed by the Jordan-Wigner mapping, or only counted and summed.

With γ and γ' for a spin orbital's two Majorana operators, let B_pq = i·γ_p·γ'_q for one spin. It is
-Z if p = q, and otherwise YZ…ZY for p < q or XZ…ZX for p > q. Each term is one B or two:

    H = constant + ½ Σ t_pq·B_pq + ¼ Σ (pq|rs)·B_pq↑·B_rs↓ + ¼ Σ [(pq|rs) - (ps|rq)]·B_pq·B_rs

The first and last sums are over both spins, and the last has p > r and q > s. This form is that of
Koridon, Yalouz, Senjean, Buda, O'Brien and Visscher, "Orbital transformations to reduce the 1-norm
of the electronic structure Hamiltonian for quantum computing applications".
"""

from functools import cached_property

import numpy as np

from .._checks import Array
from ..errors import LimitError
from .paulis import MAX_TERMS, PauliSum, Word, runs_of

# Integrals that vanish by symmetry come out of a converged mean field at up to this share of the
# largest two-electron one. Kept, they would cost gates and hide the symmetry.
_NOISE = 1e-10
# What rounding leaves of sums that cancel, as a share of the largest two-electron integral.
_ROUNDING = 1e-15
# So many terms are listed within a second or two.
_QUICKLY_LISTED = 200_000


class MolecularSum(PauliSum):
    """A molecule's Pauli sum, whose terms are listed only if they are asked for.

    All that a bill needs comes from arrays of the size of the integrals.

    Attributes:
        one_body: The matrix h, without its noise.
        two_body: (pq|rs), likewise.
        offset: The mean of all the eigenvalues, less the molecule's own constant.
    """

    def __init__(self, one_body: Array, two_body: Array, constant: float) -> None:
        scale = np.abs(two_body).max() or np.abs(one_body).max()
        self.one_body = h = one_body * (np.abs(one_body) > _NOISE * scale)
        self.two_body = g = two_body * (np.abs(two_body) > _NOISE * scale)
        coulomb = np.einsum("pqrr->pq", g)
        exchange = np.einsum("prrq->pq", g)
        later = np.tri(len(h), k=-1, dtype=bool)
        self._single = (h + coulomb - exchange / 2) / 2
        self._opposite = g / 4
        self._alike = (g - g.swapaxes(1, 3)) / 4 * later[:, None, :, None] * later[:, None]
        for each in (self._single, self._alike):
            each[np.abs(each) <= _ROUNDING * scale] = 0
        self.offset = float(np.trace(h + coulomb / 2 - exchange / 4))
        object.__setattr__(self, "n_qubits", 2 * len(h))
        object.__setattr__(self, "constant", constant + self.offset)

    def __repr__(self) -> str:
        return f"MolecularSum({self.n_terms:,} terms)"

    @property
    def words(self) -> tuple[Word, ...]:
        return self.listed.words

    @property
    def coefficients(self) -> Array:
        return self.listed.coefficients

    @cached_property
    def listed(self) -> PauliSum:
        """Every term, in ascending order of its flips."""
        if self.n_terms > MAX_TERMS:
            raise LimitError(
                f"The molecule has {self.n_terms:,} Pauli terms, past the limit of {MAX_TERMS:,} "
                "for building its circuits. It still has a dry_run. To run it, choose a smaller "
                "active space."
            )
        return self._among(np.array(True), np.array(True))

    @cached_property
    def n_terms(self) -> int:
        return round(_summed(0, self._single, self._alike, self._opposite))

    @cached_property
    def norm(self) -> float:
        return _summed(1, self._single, self._alike, self._opposite)

    @cached_property
    def spread(self) -> float:
        return _summed(2, self._single, self._alike, self._opposite) ** 0.5

    @cached_property
    def real(self) -> bool:
        return True

    @cached_property
    def commuting(self) -> bool:
        return not self.large and self.listed.commuting

    @cached_property
    def diagonal(self) -> PauliSum:
        same = np.eye(len(self._single), dtype=bool)
        return self._among(same[:, :, None, None] & same, same)

    @cached_property
    def most_clash(self) -> float:
        """A term has up to four Majorana operators, and commutes with any that has none."""
        alike = np.abs(self._alike)
        # The sizes of the terms that hold each γ. Those of γ' are the same, by symmetry.
        loads = np.abs(self._single).sum(axis=1) + np.abs(self._opposite).sum(axis=(1, 2, 3))
        loads += alike.sum(axis=(1, 2, 3)) + alike.sum(axis=(0, 1, 3))
        return min(4 * float(loads.max()), self.norm)

    def runs(self, count: int, length: int) -> list[list[Word]]:
        """Terms come in order of the first orbital that they flip, so a run needs only one's."""
        if self.n_terms <= _QUICKLY_LISTED:
            return self.listed.runs(count, length)
        n = len(self._single)
        from_here = [np.count_nonzero(self._opposite[p:, p:, p:, p:]) for p in range(n)]
        runs = []
        for share in (np.arange(count // 2) + 0.5) / (count // 2):
            first = np.count_nonzero(from_here > share * from_here[0]) - 1
            own = np.arange(n) == first
            pairs = own[:, None] | own
            words = self._among(pairs[:, :, None, None] | pairs, pairs).words
            led = [word for word in words if (word[0].bit_length() + 1) // 2 == n - first]
            runs += runs_of(led, 2, length)
        return runs

    def _among(self, fourfold: Array, twofold: Array) -> PauliSum:
        """The terms whose four orbitals, or two, are among those that are chosen."""
        identity = self.n_qubits**2
        firsts = list[Array]()
        seconds = list[Array]()
        values = list[Array]()

        def add(coefficients: Array, chosen: Array, *spins: int) -> None:
            where = np.nonzero(chosen & (coefficients != 0))
            pairs = zip(where[::2], where[1::2], spins, strict=True)
            factors = [(2 * p + spin) * self.n_qubits + 2 * q + spin for p, q, spin in pairs]
            firsts.append(factors[0])
            seconds.append(factors[1] if factors[1:] else np.full(where[0].size, identity))
            values.append(coefficients[where])

        add(self._opposite, fourfold, 0, 1)
        for spin in (0, 1):
            add(self._single, twofold, spin)
            add(self._alike, fourfold, spin, spin)
        return self._products(*map(np.concatenate, (firsts, seconds, values)))

    def _products(self, a: Array, b: Array, coefficients: Array) -> PauliSum:
        """Σ coefficient·B_a·B_b, where a and b number pairs of wires, and then the identity."""
        n = self.n_qubits
        # Python's integers hold a mask of any length.
        bits = np.array([1 << n - 1 - wire for wire in range(n)], object)
        left, right = (each.ravel() for each in np.meshgrid(bits, bits, indexing="ij"))
        low = np.minimum(left, right)
        between = (np.maximum(left, right) - low) & ~low
        x = np.append(left ^ right, 0)
        z = np.append(between | (left | right) * (left >= right), 0)
        signs = np.append(np.where(left == right, -1, 1), 1)
        xs = x[a] ^ x[b]
        zs = z[a] ^ z[b]
        # A string carries a factor i for each Y, and Z·X is -X·Z.
        ys = _ones(x & z)
        turns = ys[a] + ys[b] - _ones(xs & zs) + 2 * _ones(z[a] & x[b])
        values = coefficients * signs[a] * signs[b] * (1 - turns % 4)
        keys = (xs << n | zs).tolist()
        order = sorted(range(len(keys)), key=keys.__getitem__)
        words = tuple(zip(xs[order].tolist(), zs[order].tolist(), strict=True))
        return PauliSum(n, words, values[order], self.constant)


def _summed(power: int, single: Array, alike: Array, opposite: Array) -> float:
    """Σ\\|c\\|^power over the terms. The first two kinds come once for each spin."""
    sums = [np.sum(np.abs(each[each != 0]) ** power) for each in (single, alike, opposite)]
    return float(np.dot(sums, [2, 2, 1]))


def _ones(masks: Array) -> Array:
    return np.fromiter(map(int.bit_count, masks.tolist()), int, masks.size)
