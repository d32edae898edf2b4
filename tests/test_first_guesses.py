"""What a new user tries first either works, or fails with a line that does."""

import re

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse
from oracles import covers
from pyscf import fci, gto, scf

import qmegs_pl as qm

PAIR = qml.Z(0) @ qml.Z(1) + 0.6 * qml.X(0) + 0.6 * qml.X(1)
MATRIX = qml.matrix(PAIR)
QUICK = {"depth": 20, "n_samples": 40, "shots": 50, "random_state": 0}


@pytest.fixture(scope="module")
def hydrogen():
    return scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.74", verbose=0)).run()


@pytest.fixture(scope="module")
def chain():
    return scf.RHF(gto.M(atom="H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3", verbose=0)).run()


def suggested(call, **names):
    """What the first line that a call's error suggests comes to."""
    with pytest.raises((TypeError, ValueError)) as refusal:
        call()
    line = re.search(
        r"(?:[Pp]ass|as in) ((?:qm|molecule)\.\w+\(.*?\))(?:\.$|\. | as)", str(refusal.value)
    )
    return eval(line[1], {"qm": qm} | names)


def test_a_molecule_serves_as_a_source(hydrogen):
    molecule = qm.MolecularHamiltonian.from_pyscf(hydrogen)
    exact = fci.FCI(hydrogen).kernel()[0]
    fitted = qm.QMEGS(1, gap=1.0, **QUICK).fit(molecule)
    assert covers(fitted.peaks_[0], exact)
    assert fitted.dry_run(molecule).two_qubit_total == fitted.bill_.two_qubit_total
    assert fitted.transform([molecule])[0] == pytest.approx([exact], abs=0.01)
    assert fitted.score(molecule) > 0.9
    (electrons,) = fitted.observe(molecule, np.eye(2), precision=0.2)
    assert electrons.interval[0] <= 2 <= electrons.interval[1]


@pytest.mark.parametrize(
    "hamiltonian",
    [PAIR, PAIR.pauli_rep, MATRIX, MATRIX.tolist(), scipy.sparse.csr_array(MATRIX)],
    ids=["operator", "sentence", "matrix", "list", "sparse"],
)
def test_a_hamiltonian_is_refused_with_the_line_that_makes_its_source(hamiltonian):
    fitted = qm.QMEGS(1, **QUICK).fit(qm.Spectrum([0.5], [1.0]))
    calls = [fitted.fit, fitted.dry_run, fitted.transform, fitted.gradient_cost, fitted.score]
    calls += [lambda h: fitted.fit(h, "01"), lambda h: fitted.transform([h, h])]
    calls += [lambda h: fitted.observe(h, qml.Z(0))]
    for call in calls:
        source = suggested(lambda call=call: call(hamiltonian), hamiltonian=hamiltonian, state="01")
        assert isinstance(source, qm.HadamardTest)
    states = {"state_1": "01", "state_2": "00"}
    source = suggested(lambda: qm.QFAMES().fit(hamiltonian), hamiltonian=hamiltonian, **states)
    assert isinstance(source, qm.CrossHadamardTest)


def test_a_mean_field_and_a_path_are_refused_with_lines_that_work(hydrogen, tmp_path):
    source = suggested(lambda: qm.QMEGS().fit(hydrogen), calculation=hydrogen)
    assert -np.angle(source.expectation(1e-3)) / 1e-3 == pytest.approx(hydrogen.e_tot, abs=1e-4)
    (path := tmp_path / "h.txt").write_text("0.7 Z0")
    source = suggested(lambda: qm.QMEGS().fit(path), state="0")
    assert source.expectation(1.0) == pytest.approx(np.exp(-0.7j))


def test_times_as_pennylane_makes_them_are_not_taken_for_an_operator():
    times = qml.numpy.array(qm.sampler.real_times(50, 20, random_state=0), requires_grad=False)
    fitted = qm.QMEGS(1, shots=None).fit(times, np.exp(-0.5j * np.asarray(times)))
    assert fitted.eigenvalues_ == pytest.approx([0.5])


class _Projects(qml.operation.Operation):
    @staticmethod
    def compute_decomposition(wires):
        return [qml.QubitUnitary(np.diag([1.0, 0.0]), wires)]


FLIPS = qml.prod(*map(qml.X, range(11)))
NOT_UNITARY = {
    "projector": lambda: qml.Projector([0], 0),
    "sparse": lambda: qml.QubitUnitary(scipy.sparse.csr_matrix(np.diag([1.0, 0.0])), 0),
    "own gate": lambda: qml.adjoint(_Projects(0)),
    "complex angle": lambda: qml.RX(0.5j, 0),
    "imaginary time": lambda: qml.TrotterProduct(PAIR, 0.5j),
    "orbitals": lambda: qml.BasisRotation([0, 1], np.array([[1.0, 1.0], [0.0, 1.0]])),
    "selected": lambda: qml.Select([qml.Projector([0], 0), qml.X(0)], control=1),
    "wide sum": lambda: (FLIPS + qml.X(0)) / 2**0.5,
    "wide multiple": lambda: 2 * FLIPS,
    "wide exponential": lambda: qml.exp(FLIPS, 0.3),
    "wide control": lambda: qml.ctrl(qml.Hermitian(np.diag([1.0, 0.0]), 0), range(1, 11)),
    "wide matrix": lambda: qml.QubitUnitary(np.diag(np.arange(2.0**11) > 0), range(11)),
}


@pytest.mark.parametrize("name", NOT_UNITARY)
def test_a_state_with_an_operator_that_is_not_unitary_is_refused(name):
    with pytest.raises(ValueError, match=r"not unitary.*normalised vector"):
        qm.HadamardTest(PAIR, [qml.H(0), NOT_UNITARY[name]()])


def test_wide_or_complex_operators_that_are_unitary_are_taken():
    mixed = qml.dot([0.5j, 0.5], [qml.X(0), qml.Z(0)])
    for op in (FLIPS, qml.evolve(FLIPS, 0.3), qml.PrepSelPrep(mixed, control=[2])):
        assert abs(qm.HadamardTest(PAIR, [op]).expectation(1e-6)) == pytest.approx(1)


@pytest.mark.parametrize("form", ["solver", "matrix"])
@pytest.mark.parametrize("electrons", [(2, 1), (3, 1)])
def test_a_ci_state_of_other_electrons_is_refused_with_the_line_that_works(chain, electrons, form):
    molecule = qm.MolecularHamiltonian.from_pyscf(chain)
    solver = fci.FCI(chain)
    energy, matrix = solver.kernel(nelec=electrons)
    state = solver if form == "solver" else matrix
    other = suggested(lambda: qm.HadamardTest(molecule, state), molecule=molecule)
    source = qm.HadamardTest(other, state, evolution=qm.Exact())
    assert source.expectation(1.0) == pytest.approx(np.exp(-1j * energy))


def test_a_solver_of_other_electrons_is_refused_though_its_matrix_has_the_right_shape(chain):
    solver = fci.FCI(chain)
    solver.kernel(nelec=(1, 1))
    anion = qm.MolecularHamiltonian.from_pyscf(chain).with_electrons((3, 3))
    with pytest.raises(ValueError, match=r"with_electrons\(\(1, 1\)\)"):
        qm.HadamardTest(anion, solver)
