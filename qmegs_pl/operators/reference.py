"""A basis state that is an eigenstate of H, such as the vacuum."""

from typing import NamedTuple

import scipy.sparse

from .paulis import PauliSum, letters

# A coupling below this share of the largest coefficient is the rounding of a cancellation.
_ROUNDING = 1e-11


class NoReferenceError(ValueError):
    """The state that was given as a reference is not an eigenstate."""


class Reference(NamedTuple):
    """A basis state, as a bit mask, and its energy."""

    bits: int
    energy: float


def checked_reference(form: PauliSum | scipy.sparse.csr_array, index: int) -> Reference:
    """The reference, if H keeps it.

    Terms that flip other qubits reach other states, so each block of a product formula must then
    keep it too. A term with masks x and z takes \\|b⟩ to i^(x·z)·(-1)^(z·b)·\\|b ^ x⟩.

    Args:
        index: The basis state b.
    """
    if not isinstance(form, PauliSum):
        column = form[:, [index]].toarray().ravel()
        energy = column[index].real
        column[index] = 0
        if abs(column).max() > _ROUNDING * abs(form).max():
            raise NoReferenceError(
                "The reference is not an eigenstate of the Hamiltonian. Give a basis state that is "
                "one, or leave reference= out."
            )
        return Reference(index, float(energy))
    energy = form.constant
    for block in form.blocks:
        x = form.words[block[0]][0]
        element = sum(
            form.coefficients[j] * 1j ** (x & z).bit_count() * (-1) ** (z & index).bit_count()
            for j in block
            for z in [form.words[j][1]]
        )
        if not x:
            energy += element.real
        elif abs(element) > _ROUNDING * abs(form.coefficients).max():
            named = letters(form.words[block[0]], form.n_qubits)
            term = " ".join(f"{letter}{q}" for q, letter in named.items())
            raise NoReferenceError(
                f"The reference is not an eigenstate of the Hamiltonian: its term {term} moves it "
                "to another state. Give a basis state that is one, or leave reference= out. If H "
                "conserves the number of particles, the state of all zeros will do."
            )
    return Reference(index, float(energy))
