"""What a state's electrons and spin say of the levels that it can show."""

import re
from collections.abc import Mapping

import numpy as np

from .._checks import Array
from .determinants import bits_of, electrons_of, masks_of, spin_squared
from .hartree_fock import hartree_fock
from .molecule import MolecularHamiltonian

_MULTIPLETS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet")
# A state has one count of electrons if the others hold less than this weight.
_STRAY_WEIGHT = 1e-6
# A state has one spin if its S is this close to it.
_PURE = 5e-3


class Electrons:
    """The electrons of a state, given its amplitudes by the index of their basis states.

    Attributes:
        counts: The numbers with spin up and down, or None if the state mixes several.
    """

    def __init__(self, amplitudes: Mapping[int, complex], n_orbitals: int) -> None:
        self._states = np.array([*amplitudes], np.uint64)
        self._amplitudes = np.array([*amplitudes.values()])
        weights = np.abs(self._amplitudes) ** 2
        self._bits = bits_of(self._states[weights.argmax()], n_orbitals)
        every = electrons_of(self._states)
        up, down = every[weights.argmax()].tolist()
        stray = weights[(every != (up, down)).any(axis=1)].sum()
        self.counts = (up, down) if stray < _STRAY_WEIGHT else None

    @property
    def spin(self) -> float:
        return mean_spin(self._states, self._amplitudes)

    def describe(self, molecule: MolecularHamiltonian) -> str:
        """The electron count and the spin that the levels have, as a sentence or two."""
        if self.counts is None:
            return "It has no definite numbers of electrons with spin up and down."
        up, down = self.counts
        partition = molecule._details.partition
        frozen = (
            f", beside {2 * partition.core.size} frozen"
            if partition and partition.core.size
            else ""
        )
        text = (
            f"It has {up + down} electrons ({up} up, {down} down{frozen}) and {self._spin_text()}."
        )
        if self.counts != molecule.electrons:
            text += " That differs from the molecule's {} up and {} down.".format(
                *molecule.electrons
            )
        return text

    def _spin_text(self) -> str:
        assert self.counts is not None
        spin = self.spin
        least = abs(self.counts[0] - self.counts[1]) / 2
        nearest = least + round(spin - least)
        # One determinant with open shells can have the mean of a spin without having that spin.
        if abs(spin - nearest) < _PURE and (nearest == least or self._states.size > 1):
            return spin_name(nearest)
        mean = f"⟨S²⟩ = {spin * (spin + 1):.2f}"
        # At this mean, over half the weight must be in the least spin.
        if spin * (spin + 1) < (least + 1) ** 2 - _PURE:
            return f"mostly {spin_name(least)}, with {mean}"
        return f"a mixture of spins, with {mean}"

    def interleaved(self, molecule: MolecularHamiltonian | None) -> str | None:
        """The state's main bits with their spins interleaved, if they look blocked as they are."""
        half = len(self._bits) // 2
        up = self._bits[:half]
        down = self._bits[half:]
        other = "".join(a + b for a, b in zip(up, down, strict=True))
        if other == self._bits:
            return None
        if molecule is None:
            return other if all(re.fullmatch("1+0*", each) for each in (up, down)) else None
        fits_better = self.counts != molecule.electrons == (up.count("1"), down.count("1"))
        is_mean_field = int(other, 2) == masks_of(hartree_fock(molecule))
        return other if is_mean_field or (self.counts and fits_better) else None


def mean_spin(states: Array, amplitudes: Array) -> float:
    """The S, not always a whole or half number, for which S(S + 1) is ⟨S²⟩."""
    return float(np.sqrt(spin_squared(states, amplitudes) + 0.25) - 0.5)


def spin_name(spin: float) -> str:
    twice = round(2 * spin)
    name = f" (a {_MULTIPLETS[twice]})" if twice < len(_MULTIPLETS) else ""
    return f"spin {f'{twice}/2' if twice % 2 else twice // 2}{name}"
