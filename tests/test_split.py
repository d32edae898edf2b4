"""A step with half of its diagonal terms in the middle is used wherever that saves gates."""

from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import scipy.linalg
from oracles import basis, chain, covers, dense, pauli_matrix
from released import XXZ_RUN, xxz

import qmegs_pl as qm
from qmegs_pl.execution.bill import Bill
from qmegs_pl.execution.experiment import Stepping
from qmegs_pl.execution.runner import Options, Runner
from qmegs_pl.inference.steps import remainder
from qmegs_pl.io.checkpoint import stored_part
from qmegs_pl.operators.commutators import commutator_bound
from qmegs_pl.operators.formula import Formula
from qmegs_pl.round import Round
from qmegs_pl.schedules import survey
from qmegs_pl.schedules.driver import Driver, Goal
from qmegs_pl.sources.base import as_begun
from qmegs_pl.sources.formulas import cheapest

SAMPLES = Path(__file__).parent / "samples"
NO_LIMITS = (np.inf, np.inf)


def layers_of(paulis):
    matrices = [pauli_matrix(word, paulis.n_qubits) for word in paulis.words]
    return [
        sum(paulis.coefficients[j] * matrices[j] for j in paulis.terms(layer)).toarray()
        for layer in range(len(paulis.layers))
    ]


def dense_step(layers, step, split):
    diagonal, *others = layers
    ends = [diagonal / 2, *others, diagonal / 2] if split else layers
    half = np.linalg.multi_dot([scipy.linalg.expm(-0.5j * step * each) for each in ends])
    return half @ half.T


def shift(layers, step, split, sector):
    """Of the lowest level among some basis states."""
    energies, vectors = np.linalg.eigh(sum(layers)[np.ix_(sector, sector)])
    values, moved = np.linalg.eig(dense_step(layers, step, split)[np.ix_(sector, sector)])
    nearest = np.abs(vectors[:, 0] @ moved).argmax()
    return -np.angle(values[nearest] * np.exp(1j * energies[0] * step)) / step


@pytest.fixture(scope="module")
def h4():
    source = qm.HadamardTest(chain(4), evolution=qm.Trotter(2, 0.4))
    sector = [k for k in range(256) if (k & 0x55).bit_count() == (k & 0xAA).bit_count() == 2]
    return source, layers_of(source._problem.paulis), sector


def test_the_circuit_the_qnode_and_the_simulator_run_the_split_step(h4):
    source, layers, _ = h4
    time, state = -1.9, basis("11110000")
    half = dense_step(layers, -0.15, True) @ np.linalg.matrix_power(
        dense_step(layers, -0.4, True), 2
    )
    expected = (
        (half @ state) @ (half @ state) * np.exp(-1j * source._problem.paulis.constant * time)
    )
    (sent,) = qml.execute([source.circuit(time, 0.3)], qml.device("lightning.qubit"))
    assert source.expectation(time) == pytest.approx(expected, abs=1e-10)
    assert sent == pytest.approx((expected * np.exp(-0.3j)).real, abs=1e-10)
    assert source.qnode(time, 0.3)() == pytest.approx(sent, abs=1e-10)


def test_splitting_quarters_a_molecules_shift_for_few_more_gates(h4):
    source, layers, sector = h4
    whole, split = (shift(layers, 0.4, each, sector) for each in (False, True))
    gates = [source._problem._step_gates(each) for each in (False, True)]
    assert 0.2 < split / whole < 0.3 and gates[0] < gates[1] < 1.25 * gates[0]


def test_the_line_through_three_split_steps_holds_past_a_whole_steps_limit(h4):
    _, layers, sector = h4
    problem = qm.HadamardTest(chain(4))._problem
    step = cheapest(problem, 1e-5, 0.1, NO_LIMITS).step
    longest, shortest = (shift(layers, each, True, sector) for each in (step, step / 2))
    at_zero = (4 * shortest - longest) / 3
    assert step > problem.outlook.step_limit(False)
    assert abs(at_zero) < abs(shortest - at_zero) * remainder(
        step, problem.outlook.step_limit(True)
    )


@pytest.mark.parametrize(
    ("hamiltonian", "state", "split"),
    [
        (xxz(6), "010101", True),
        (qm.models.ising(6, 0.5), "000000", False),
        (xxz(6, 0.0) + 0.5 * qml.sum(*map(qml.Z, range(6))), "010101", False),
    ],
    ids=["strong diagonal", "two layers", "a field that commutes"],
)
def test_a_lattice_is_split_only_where_that_saves_gates(hamiltonian, state, split):
    problem = qm.HadamardTest(hamiltonian, state, evolution=qm.Trotter())._problem
    assert cheapest(problem, 1e-4, 1e-3, NO_LIMITS).split is problem.stepping(1e-4).split is split


def test_a_lattices_given_step_gets_no_dearer():
    source = qm.HadamardTest(xxz(6), "010101", evolution=qm.Trotter(2, 0.1))
    assert not source._experiment(None).stepping.split


def test_the_commutator_bound_holds_for_a_split_step():
    paulis = qm.HadamardTest(xxz(), "0101")._problem.paulis
    layers = layers_of(paulis)
    error = np.linalg.norm(
        dense_step(layers, 0.02, True) - scipy.linalg.expm(-0.02j * sum(layers)), 2
    )
    assert error < commutator_bound(Formula(paulis, 2, 1.0, True)) * 0.02**3 < 30 * error


def test_a_shifted_gate_of_a_split_step_gives_the_derivative():
    def experiment(anisotropy):
        return qm.HadamardTest(xxz(3, anisotropy), "011")._stepped(Stepping(2, 0.25, split=True))

    def mean(tapes, pieces):
        tape = tapes.assemble(tapes.vendor_preparation, pieces, 1.0, 0.2, None)
        return qml.execute([tape], qml.device("lightning.qubit"))[0]

    # Each eighth of the diagonal terms' time is within one of their runs.
    tapes, draws = experiment(4.0).tapes, (np.arange(8) + 0.5) / 8
    derivative = sum(
        factor * mean(tapes, pieces) / draws.size
        for term in (2, 5)
        for draw in draws
        for pieces, factor in tapes.propagator.shifted(1.0, tapes.wires, term, draw, False)
    )
    ends = (experiment(4.0 + each).tapes for each in (1e-5, -1e-5))
    up, down = (mean(each, each.propagator.for_hardware(1.0, each.wires)) for each in ends)
    assert derivative == pytest.approx((up - down) / 2e-5, abs=1e-7)


@pytest.mark.parametrize(("version", "split"), [(4, False), (5, True)])
def test_a_checkpoint_resumes_with_its_own_formula(version, split, tmp_path):
    path = tmp_path / "run"
    path.write_bytes((SAMPLES / f"checkpoint-xxz-v{version}.txt").read_bytes())
    stored = qm.Signal.load(path)
    source = qm.HadamardTest(xxz(), "0101", evolution=qm.Trotter())
    fitted = qm.QMEGS(random_state=0, **XXZ_RUN).fit(source, checkpoint=path)
    assert stored_part(path, 0).split is split
    assert fitted.signal_.step == stored.step and set(stored.times) < set(fitted.signal_.times)
    assert all(map(covers, fitted.peaks_, np.linalg.eigvalsh(dense(xxz()))))


def test_a_subclass_with_its_own_measure_resumes_when_it_is_split(tmp_path):
    class Own(qm.HadamardTest):
        def measure(self, times, **options):
            return super().measure(times, **options)

    estimator = qm.QMEGS(1, depth=2, n_samples=20, shots=50, random_state=0)
    signals = [estimator.fit(Own(xxz(), "0101"), checkpoint=tmp_path / "run").signal_ for _ in "ab"]
    assert signals[0] == signals[1]


@pytest.mark.parametrize(
    ("budget", "first"), [(None, "longest"), (qm.Budget(n_shots=1), "shorter")]
)
def test_a_shorter_steps_search_waits_unless_a_budget_is_shared(budget, first, monkeypatch):
    asked = []
    monkeypatch.setattr(survey, "next_round", lambda state: state == "shorter")
    monkeypatch.setattr(Driver, "_next", lambda self, state, target: asked.append(state))
    runner = Runner(qm.Spectrum([0], [1])._experiment(None), 0, Options(budget=budget))
    runner.rounds.append(Round(0, np.ones(1), np.zeros(1), 1, {}))
    Driver(runner).advance([Goal("longest", 1.0), Goal("shorter", 1.0)])
    assert asked[0] == first


def test_the_later_points_of_an_earlier_versions_sweep_are_not_split():
    source = qm.HadamardTest(chain(4), evolution=qm.Trotter(2, 0.4))
    options = Options(SAMPLES / "checkpoint-xxz-v4.txt")
    options.spent.append(Bill())
    assert source._experiment(None).stepping.split
    assert not as_begun(source, options)._experiment(None).stepping.split
