"""One-electron properties of an active space include its core and its nuclei."""

from functools import cache

import numpy as np
import pennylane as qml
import pytest
from pyscf import gto, mcscf, scf

import qmegs_pl as qm


@cache
def lithium_hydride(basis):
    """The molecule, the matrix of -z over all its orbitals, and PySCF's whole dipole."""
    mol = gto.M(atom="Li 0 0 0.3; H 0 0 1.9", basis=basis, verbose=0)
    solver = mcscf.CASCI(scf.RHF(mol).run(), 2, 2).run()
    matrix = -solver.mo_coeff.T @ mol.intor("int1e_r")[2] @ solver.mo_coeff
    whole = scf.hf.dip_moment(mol, solver.make_rdm1(), unit="au", verbose=0)
    nuclei = mol.atom_charges() @ mol.atom_coords()[:, 2]
    return qm.MolecularHamiltonian.from_pyscf(solver), matrix, whole[2], nuclei


def observed(molecule, observable):
    source = qm.HadamardTest(molecule, evolution=qm.Exact())
    fitted = qm.QMEGS(1, precision=1e-3, gap=0.1, shots=None, random_state=0).fit(source)
    return fitted.observe(source, observable, precision=0.002)[0].value


def test_the_dipole_is_pyscfs():
    molecule, _, whole, _ = lithium_hydride("sto-3g")
    values = [observed(molecule, each) for each in molecule.dipole]
    assert values == pytest.approx([0, 0, whole], abs=0.002)
    assert molecule.with_electrons(1).dipole[2].constant == molecule.dipole[2].constant


# In 6-31G* there are 16 orbitals, which is also the number of states of the four qubits.
@pytest.mark.parametrize("basis", ["sto-3g", "6-31g*"])
def test_a_matrix_over_all_the_orbitals_includes_the_core(basis):
    molecule, matrix, whole, nuclei = lithium_hydride(basis)
    assert observed(molecule, matrix) == pytest.approx(whole - nuclei, abs=0.002)


def test_a_matrix_that_could_be_either_is_refused():
    molecule, matrix, _, _ = lithium_hydride("6-31g*")
    bare = qm.MolecularHamiltonian(molecule.one_body, molecule.two_body, 0, 2)
    spin = qml.matrix(qml.qchem.spin2(2, 4), wire_order=range(4))
    for each, observable in ((molecule, spin), (molecule, np.eye(16)), (bare, matrix)):
        with pytest.raises(ValueError, match="ambiguous"):
            observed(each, observable)
    assert observed(bare, spin) == pytest.approx(0, abs=0.002)
    assert observed(molecule, qml.Hermitian(spin, range(4))) == pytest.approx(0, abs=0.002)
    with pytest.raises(AttributeError, match="from_pyscf"):
        _ = bare.dipole
