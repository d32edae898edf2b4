"""A cheap classical guess at a molecule's ground state, whatever its orbitals.

It is a selected CI in the molecule's own orbitals. Where a mean field beats that, as it does on
lattice sites and in localised orbitals, it is repeated in the mean field's natural orbitals.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._checks import Array
from .determinants import (
    has_symmetry,
    lowest_determinants,
    lowest_neighbours,
    masks_of,
    overlaps,
    spin_operator,
)
from .electrons import mean_spin
from .hartree_fock import filled_in_order, hartree_fock
from .mean_field import MeanField, in_orbitals, unrestricted
from .molecule import MolecularHamiltonian, jordan_wigner
from .selected_ci import Expansion, SelectedCI

# The first CI is among this many determinants, and so many of its levels are followed.
_FIRST_SIZE = 150
_STARTS = 6
# Each start is improved in this many determinants, and the best few in so many.
_SMALL = 50
_LARGE = 300
_FINALISTS = 2
# So many determinants are prepared, as it takes to hold this share of the CI. One below the least
# weight is not worth its gates.
_PREPARED = (32, 128)
_PREPARED_WEIGHT = 0.9
_LEAST_PREPARED = 5e-4
# A state whose spin is off by this much gets a penalty on S², of so many times its correction.
_MIXED = 0.1
_PENALTY = 2.0
# In natural orbitals, the CI is among so many about the Fermi level.
_ACTIVE = 12
# Hartree-Fock is kept if it has this weight on the lowest level of its spin.
_SOUND = 0.15
# The doubt in an estimated energy, as a share of its second-order correction.
_DOUBT = 0.5
# A rival level gets this amplitude beside the best's. It costs only shots, and a strongly
# correlated level's correction can be several times too small, so it has the benefit of
# a wider doubt.
_RIVAL = 0.7
_RIVAL_DOUBT = 5.0
# Levels within this share of the largest integral count as equal.
_DEGENERATE = 1e-6


@dataclass(frozen=True, eq=False)
class Candidate:
    """A guess at one level.

    Attributes:
        prepared: Its heaviest determinants.
        orbitals: The orbitals that both are in, as columns over the molecule's. None is those.
    """

    whole: Expansion
    prepared: Expansion
    orbitals: Array | None = None

    @cached_property
    def spin(self) -> float:
        return mean_spin(self.whole.states, self.whole.amplitudes)

    def weight_of(self, determinant: Array) -> float:
        if self.orbitals is None:
            return float(self.whole.amplitudes_at(determinant) ** 2)
        found = overlaps(determinant, self.orbitals, self.whole.states)
        return float((found @ self.whole.amplitudes) ** 2)


class GroundGuess:
    """The lowest levels that a small CI finds, with the molecule's electrons and any symmetry.

    Attributes:
        lowest: The lowest candidate, whatever its spin.
        bound: An energy that the ground level cannot exceed.
        best: The candidate to start from.
        sound: Whether the Hartree-Fock determinant will do instead.
    """

    def __init__(self, molecule: MolecularHamiltonian) -> None:
        self.molecule = molecule
        self._tolerance = _DEGENERATE * np.abs(molecule.one_body).max()
        filled = hartree_fock(molecule)
        determinant = masks_of(filled)
        field = unrestricted(molecule, filled)
        own, *others = _candidates(molecule, masks_of(np.array([filled, field.occupations])))
        is_allowed = has_symmetry(molecule, determinant[None]).all()
        candidates = [own, *others] if is_allowed else others
        self._candidates = candidates
        self.best, self.lowest = self._choose(candidates)
        self.bound = min(each.whole.energy for each in candidates)
        # A mean field keeps no spatial symmetry.
        if molecule._details.symmetry is None:
            self._try_natural_orbitals(field)
        # The best may be another member of Hartree-Fock's own level, or too close to it to tell.
        as_low = is_allowed and not self._is_below(self.best, own)
        if as_low and self.best.weight_of(determinant) < _SOUND <= own.weight_of(determinant):
            self.best = own
        self.sound = self.best.weight_of(determinant) >= _SOUND
        any_spin = not self.sound and molecule._details.spin is None
        if any_spin and self._is_below(self.lowest, self.best):
            self.best = self.lowest

    @property
    def amplitudes(self) -> dict[int, float]:
        """The state to prepare, by its determinants. It is not normalised.

        Where Hartree-Fock is no guide, a level that is too close to the best to tell is added.
        """
        prepared = self.best.prepared
        # An eigenvector's sign is arbitrary, and a state's must not be.
        sign = np.sign(prepared.amplitudes[np.abs(prepared.amplitudes).argmax()])
        found = dict(
            zip(prepared.states.tolist(), (sign * prepared.amplitudes).tolist(), strict=True)
        )
        rivals = [each for each in self._candidates if self._is_rival(each)]
        for rival in [self._first_lowest(rivals)] if rivals and not self.sound else ():
            for state, amplitude in zip(*rival.prepared.terms, strict=True):
                found[int(state)] = found.get(int(state), 0.0) + _RIVAL * float(amplitude)
        return found

    def _is_rival(self, other: Candidate) -> bool:
        best = self.best
        apart = abs(other.whole.estimate - best.whole.estimate) > self._tolerance
        overlap = best.whole.overlap(other.whole)
        alike = other.orbitals is best.orbitals and abs(other.spin - best.spin) < 0.5
        return bool(
            alike and apart and abs(overlap) < 0.5 and not self._is_below(best, other, _RIVAL_DOUBT)
        )

    def _try_natural_orbitals(self, field: MeanField) -> None:
        self.bound = min(self.bound, field.energy)
        if field.energy >= self.best.prepared.energy - self._tolerance:
            return
        candidates = _rotated(self.molecule, field.orbitals)
        self.bound = min(self.bound, *(each.whole.energy for each in candidates))
        best, lowest = self._choose(candidates)
        if best.prepared.energy < self.best.prepared.energy:
            self._candidates = candidates
            self.best = best
            self.lowest = lowest

    def _choose(self, candidates: list[Candidate]) -> tuple[Candidate, Candidate]:
        """The lowest of the least spin, and of any. Of equal ones it is the first."""
        wanted = _of_least_spin(candidates)
        return self._first_lowest(wanted), self._first_lowest(candidates)

    def _first_lowest(self, candidates: list[Candidate]) -> Candidate:
        least = min(each.whole.estimate for each in candidates)
        return next(each for each in candidates if each.whole.estimate <= least + self._tolerance)

    def _is_below(self, one: Candidate, other: Candidate, share: float = _DOUBT) -> bool:
        doubt = share * max(-one.whole.correction, -other.whole.correction) + self._tolerance
        return one.whole.estimate < other.whole.estimate - doubt


def _candidates(molecule: MolecularHamiltonian, determinants: Array) -> list[Candidate]:
    """The level that the first determinant leads to, and then the lowest that anything does."""
    paulis = jordan_wigner(molecule)
    ci = SelectedCI(paulis)
    rough = [ci.improved(each, _SMALL) for each in _starts(molecule, ci, determinants)]
    own, *others = (Candidate(each, each) for each in rough)
    others = _distinct([each for each in others if has_symmetry(molecule, each.whole.states).all()])
    finalists = [*others[:_FINALISTS], *_of_least_spin(others)[:_FINALISTS]]
    finalists = [own, *(each for each in dict.fromkeys(finalists) if not _is_same(each, own))]
    found = [_candidate(ci, ci.improved(each.whole, _LARGE)) for each in finalists]
    allowed = [each for each in found if has_symmetry(molecule, each.whole.states).all()]
    nearest = min(_of_least_spin(allowed), key=lambda each: each.whole.estimate)
    least_spin = np.ptp(molecule.electrons) / 2
    if nearest.spin < least_spin + _MIXED:
        return found
    # Few determinants hold a high spin better than a low one, which takes a penalty to keep.
    penalty = _PENALTY * -min(each.whole.correction for each in found)
    penalised = SelectedCI(paulis, spin_operator(len(molecule.one_body), penalty))
    whole = penalised.improved(penalised.expansion(*nearest.whole.terms), _LARGE)
    return [*found, _candidate(ci, replace(whole, energy=ci.expansion(*whole.terms).energy))]


def _starts(molecule: MolecularHamiltonian, ci: SelectedCI, determinants: Array) -> list[Expansion]:
    """Some determinants, and the lowest levels of a CI among those of least energy."""
    low = lowest_neighbours(molecule, lowest_determinants(molecule, determinants, _FIRST_SIZE))
    low = low[has_symmetry(molecule, low)][:_FIRST_SIZE]
    if not low.size:
        raise ValueError("No low determinant has the symmetry that is asked for. Give a state.")
    matrix = ci.matrix(low)
    # A slight tilt keeps degenerate levels of different symmetries from mixing.
    matrix += 1e-11 * np.abs(matrix).max() * np.diag(np.arange(low.size))
    singles = [ci.expansion(each[None], np.ones(1)) for each in np.append(determinants, low[0])]
    levels = np.linalg.eigh(matrix)[1].T[:_STARTS]
    return [*singles, *(_heaviest(ci, low, each, _SMALL) for each in levels)]


def _candidate(ci: SelectedCI, whole: Expansion) -> Candidate:
    weights = np.sort(whole.amplitudes**2)[::-1]
    count = np.clip(np.count_nonzero(weights.cumsum() < _PREPARED_WEIGHT) + 1, *_PREPARED)
    return Candidate(whole, _heaviest(ci, *whole.terms, int(count)))


def _distinct(candidates: list[Candidate]) -> list[Candidate]:
    """The candidates in ascending order of energy, each level once."""
    kept: list[Candidate] = []
    for each in sorted(candidates, key=lambda each: each.whole.estimate):
        kept += [each] * (not any(_is_same(each, other) for other in kept))
    return kept


def _is_same(one: Candidate, other: Candidate) -> bool:
    return one.whole.overlap(other.whole) ** 2 > 0.8


def _of_least_spin(candidates: list[Candidate]) -> list[Candidate]:
    """Those whose spin is about as low as any is."""
    least = min(each.spin for each in candidates)
    return [each for each in candidates if each.spin <= least + _MIXED]


def _heaviest(ci: SelectedCI, states: Array, amplitudes: Array, count: int) -> Expansion:
    """The heaviest terms of a state. Equal ones stay or go together, which keeps its symmetry."""
    weights = amplitudes**2
    order = np.argsort(-weights, kind="stable")
    cut = max(1.001 * weights[order[count:]].max(initial=0), _LEAST_PREPARED)
    kept = order[: np.count_nonzero(weights > cut) or count]
    return ci.expansion(states[kept], amplitudes[kept])


def _rotated(molecule: MolecularHamiltonian, orbitals: Array) -> list[Candidate]:
    """The candidates in natural orbitals, of which only those near the Fermi level are active."""
    n = len(orbitals)
    fewer, more = sorted(molecule.electrons)
    first = int(np.clip((fewer + more - _ACTIVE) // 2, 0, max(n - _ACTIVE, 0)))
    first, last = min(first, fewer), min(max(first + _ACTIVE, more), n)
    if last - first > _ACTIVE:
        first = fewer
        last = more
    inner = in_orbitals(molecule, orbitals[:, :first], orbitals[:, first:last])
    leading = masks_of(filled_in_order(np.arange(last - first), inner.electrons))
    core = np.uint64((4**first - 1) << 2 * (n - first))

    def embedded(each: Expansion) -> Expansion:
        return replace(each, states=each.states << np.uint64(2 * (n - last)) | core)

    found = _candidates(inner, leading[None])
    return [Candidate(embedded(each.whole), embedded(each.prepared), orbitals) for each in found]
