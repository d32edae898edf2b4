"""Sums of very many terms: their bills need no list of them, and they still run."""

import gzip

import numpy as np
import pennylane as qml
import pytest
import scipy.linalg
from oracles import chain, covers, mixed, pauli_matrix
from released import xxz

import qmegs_pl as qm
from qmegs_pl.circuits import sampled
from qmegs_pl.circuits.trotter import TrotterPropagator
from qmegs_pl.operators import molecular_sum, paulis
from qmegs_pl.operators.commutators import commutator_bound
from qmegs_pl.operators.formula import Formula
from qmegs_pl.operators.molecule import pauli_sum
from qmegs_pl.operators.perturbation import guess
from qmegs_pl.operators.symmetries import conserves
from qmegs_pl.sources.formulas import cheapest


@pytest.fixture
def all_large(monkeypatch):
    monkeypatch.setattr(paulis, "MANY_TERMS", 2)


def random_molecule(n, electrons):
    """Its integrals have no symmetry, and its first orbitals are a mean field's filled ones."""
    factors = np.random.default_rng(0).normal(size=(3, n, n)) / n
    factors += factors.swapaxes(1, 2) + np.eye(n) / 2
    g = np.einsum("kpq,krs->pqrs", factors, factors) / 10
    filled = np.arange(n) < electrons // 2
    field = 2 * np.einsum("pqrr,r->pq", g, filled) - np.einsum("prrq,r->pq", g, filled)
    return qm.MolecularHamiltonian(np.diag(np.arange(n) - 1.0) - field, g, 0.5, electrons)


def test_the_integrals_tell_what_the_terms_add_up_to():
    lazy = pauli_sum(random_molecule(4, 4))
    listed = pauli_sum(random_molecule(4, 4)).listed
    assert (lazy.n_terms, lazy.diagonal.words) == (listed.n_terms, listed.diagonal.words)
    assert (lazy.norm, lazy.spread) == pytest.approx((listed.norm, listed.spread))
    found, expected = (guess(each, 0b11001000) for each in (lazy, listed))
    assert found.shift == pytest.approx(expected.shift)
    assert found.weights @ found.levels == pytest.approx(expected.weights @ expected.levels)
    assert "listed" not in vars(lazy)


def test_no_term_clashes_with_more_than_the_bound():
    hops = np.eye(12, k=1) + np.eye(12, k=-1)
    lazy = pauli_sum(
        qm.MolecularHamiltonian(hops, np.einsum("ip,iq,ir,is", *[np.eye(12)] * 4), 0, 12)
    )
    x, z = np.array(lazy.words).T
    clashes = np.bitwise_count(x[:, None] & z ^ z[:, None] & x) % 2
    worst = (clashes @ np.abs(lazy.coefficients)).max()
    assert worst <= min(lazy.most_clash, lazy.listed.most_clash) < lazy.norm / 3


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("hamiltonian", [mixed(), xxz(3)], ids=["complex", "xxz"])
def test_the_coarse_bound_holds(hamiltonian, order, all_large):
    terms = qm.HadamardTest(hamiltonian, "010")._problem.paulis
    formula = Formula(terms, order, 0.05)
    parts = [
        c * pauli_matrix(w, 3).toarray()
        for c, w in zip(terms.coefficients, terms.words, strict=True)
    ]
    step = np.eye(8)
    for layer, length in formula.one_step(0.05):
        step = scipy.linalg.expm(-1j * length * sum(parts[j] for j in terms.terms(layer))) @ step
    error = np.linalg.norm(step - scipy.linalg.expm(-0.05j * sum(parts)), 2)
    assert 0 < error < commutator_bound(formula) * 0.05 ** (order + 1)


@pytest.mark.parametrize("order", [1, 2])
def test_a_sample_counts_the_gates_closely(order, all_large, monkeypatch):
    monkeypatch.setattr(sampled, "_LENGTH", 200)
    monkeypatch.setattr(molecular_sum, "_QUICKLY_LISTED", 0)
    source = qm.HadamardTest(random_molecule(6, 4), "hf", evolution=qm.Trotter(order, 0.1))
    propagator, wires = source._experiment(None).tapes.propagator, tuple(range(13))
    gates, rotations = propagator.gate_counts(2.05, wires), propagator.rotation_counts(2.05, wires)
    assert "listed" not in vars(source._problem.paulis)
    assert gates == pytest.approx(TrotterPropagator.gate_counts(propagator, 2.05, wires), rel=0.15)
    exact = TrotterPropagator.rotation_counts(propagator, 2.05, wires)
    assert rotations == pytest.approx(exact, rel=0.01)


def test_a_large_molecule_runs_and_its_circuit_is_the_simulators(all_large):
    from pyscf import fci

    molecule = chain(4)
    exact = (
        fci.direct_spin1.kernel(molecule.one_body, molecule.two_body, 4, 4)[0] + molecule.constant
    )
    fitted = qm.QMEGS(1, precision=2e-3, gap=0.4, random_state=0).fit(qm.HadamardTest(molecule))
    assert covers(fitted.peaks_[0], exact) and fitted.bill_.estimated
    assert "from a sample of the terms" in str(fitted.bill_)
    source = qm.HadamardTest(molecule, evolution=qm.Trotter(2, 0.4))
    (sent,) = qml.execute([source.circuit(1.1)], qml.device("lightning.qubit"))
    assert sent == pytest.approx(source.expectation(1.1).real)


def test_a_molecule_too_large_to_list_has_a_bill_and_no_run(monkeypatch):
    monkeypatch.setattr(sampled, "_LENGTH", 200)
    source = qm.HadamardTest(random_molecule(33, 4), evolution=qm.Trotter(2, 0.05))
    estimator = qm.QMEGS(1, depth=10, random_state=0)
    bill = estimator.dry_run(source)
    n_terms = 33**4 + 2 * 33**2 + 2 * (33 * 32 // 2) ** 2
    assert bill.estimated and "sample" in bill.note and bill.n_qubits == 67
    assert bill.rotations_max == pytest.approx(n_terms * bill.t_max / 0.05, rel=0.02)
    with pytest.raises(ValueError, match="memory"):
        estimator.fit(source)
    with pytest.raises(ValueError, match="gates, past the limit"):
        source.circuit(0.1)
    with pytest.raises(ValueError, match="past the limit of 1,000,000"):
        source.qnode(0.1)
    with pytest.raises(ValueError, match="small CI"):
        qm.HadamardTest(random_molecule(33, 4), "ci")


def test_sites_too_many_for_the_small_ci_are_warned_of():
    hops = np.eye(33, k=1) + np.eye(33, k=-1)
    repulsion = np.zeros((33,) * 4)
    repulsion[np.diag_indices(33, 4)] = 4
    with pytest.warns(qm.QMEGSWarning, match="too large for us to look for a good state"):
        source = qm.HadamardTest(qm.MolecularHamiltonian(hops, repulsion, 0, 2))
    assert len(source.wires) == 66


def test_the_forecast_follows_a_state_with_several_heavy_levels():
    source = qm.HadamardTest(xxz(4, 1.0), "0101")
    estimators = [qm.QMEGS(precision=2e-2, random_state=seed) for seed in range(3)]
    spent = np.median([each.fit(source).bill_.two_qubit_total for each in estimators])
    assert 0.5 < estimators[0].dry_run(source).two_qubit_total / spent < 2


@pytest.mark.parametrize("packed", [False, True])
def test_a_fcidump_may_be_longer_than_any_other_text(packed, tmp_path):
    rows = "&FCI NORB=40, NELEC=2, MS2=0 &END\n0.7 40 40 1 1\n-1.0 1 1 0 0\n0.5 0 0 0 0\n"
    content = (rows + "!" * 2**24).encode()
    (tmp_path / "h").write_bytes(gzip.compress(content, 1) if packed else content)
    assert qm.read_hamiltonian(tmp_path / "h").two_body[0, 0, 39, 39] == 0.7
    with (tmp_path / "h").open("wb") as file:
        file.write(rows.encode())
        file.truncate(2**28 + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        qm.read_hamiltonian(tmp_path / "h")


def test_superpositions_and_several_states_have_bills_past_62_qubits(monkeypatch):
    monkeypatch.setattr(sampled, "_LENGTH", 100)
    molecule = random_molecule(33, 4)
    own, double = "1111" + "0" * 62, "110011" + "0" * 60
    sources = (qm.HadamardTest(molecule, each) for each in (own, {own: 0.999, double: -0.03}))
    plain, superposed = (cheapest(each._problem, 1e-3, 1e-2, (np.inf,) * 2) for each in sources)
    assert plain == superposed and plain.measured
    bill = qm.QFAMES(depth=5, n_samples=5).dry_run(qm.CrossHadamardTest(molecule, [own, double]))
    assert bill.n_qubits == 67


@pytest.mark.parametrize("order", [1, 2])
def test_a_sample_counts_the_gates_with_a_reference(order, all_large):
    # The estimate takes the last layer to be one of many.
    source = qm.HadamardTest(
        xxz(12), "01" * 6, evolution=qm.Trotter(order, 0.1), reference="0" * 12
    )
    bill = qm.QMEGS(1, depth=5, n_samples=5, random_state=0).dry_run(source)
    sent = sum(len(op.wires) == 2 for op in source.circuit(bill.t_max).operations)
    assert bill.estimated and bill.two_qubit_max == pytest.approx(sent, rel=0.1)


def test_a_small_terms_rounding_does_not_hide_that_particles_are_conserved():
    def hops(skew):
        terms = [qml.Z(0), qml.X(0) @ qml.X(1), qml.Y(0) @ qml.Y(1)]
        return qm.HadamardTest(qml.dot([2.0, 7e-6, 7e-6 + skew], terms), "01")._problem.paulis

    assert conserves(hops(3e-18), 0b11) and not conserves(hops(1e-12), 0b11)
