"""Circuits between several states, and their data."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import scipy.linalg
from oracles import basis, dense, h2, ising, mixed, random_state

import qmegs_pl as qm
from qmegs_pl.cli import main
from qmegs_pl.execution.experiment import Experiment
from qmegs_pl.simulation import powers

SAMPLES = Path(__file__).parent / "samples"
TIMES = [0.0, 0.7, -1.3]


def paired():
    qml.BasisState(np.array([1, 1, 0, 0]), range(4))
    qml.DoubleExcitation(0.4, range(4))


def vector(state, n):
    if isinstance(state, dict):
        total = sum(amplitude * basis(bits) for bits, amplitude in state.items())
        return total / np.linalg.norm(total)
    if isinstance(state, list) or callable(state):
        ops = state if isinstance(state, list) else qml.tape.make_qscript(state)().operations
        tape = qml.tape.QuantumScript(ops, [qml.state()])
        return qml.execute([tape], qml.device("default.qubit", wires=n))[0]
    return basis(state) if isinstance(state, str) else state


CASES = {
    "complex": (
        mixed(),
        ["101", random_state(8), [qml.Hadamard(0), qml.RY(0.3, 1), qml.GlobalPhase(0.4)]],
    ),
    "molecule": (h2(), ["1100", {"0011": -1, "1100": 0.5}, "1001", paired]),
    "phases alone": (ising(2), ["10", {"10": 1j}, {"01": -1}]),
    "shared gates": (ising(3), [[qml.Hadamard(0), qml.S(0)], [qml.Hadamard(0), qml.CNOT([0, 2])]]),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("device", ["qmegs.qubit", "lightning.qubit"])
def test_exact_entries_equal_expm(name, device):
    hamiltonian, states = CASES[name]
    matrix = dense(hamiltonian)
    rows = np.array([vector(each, len(matrix).bit_length() - 1) for each in states])
    expected = [rows.conj() @ scipy.linalg.expm(-1j * t * matrix) @ rows.T for t in TIMES]
    source = qm.CrossHadamardTest(hamiltonian, states, device=device, evolution=qm.Exact())
    np.testing.assert_allclose(source.expectation(TIMES), expected, atol=1e-9)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("order", [1, 2, 4])
def test_hardware_circuits_are_the_simulated_formula(name, order):
    hamiltonian, states = CASES[name]
    source = qm.CrossHadamardTest(hamiltonian, states, evolution=qm.Trotter(order, 0.05))
    values = source.expectation(-0.13)
    exact = qm.CrossHadamardTest(hamiltonian, states, evolution=qm.Exact()).expectation(-0.13)
    np.testing.assert_allclose(values, exact, atol=0.03)
    for bra, ket in np.ndindex(values.shape):
        tape = source.circuit(-0.13, 1.0, bra=bra, ket=ket)
        (mean,) = qml.execute([tape], qml.device("lightning.qubit"))
        assert mean == pytest.approx((np.exp(-1j) * values[bra, ket]).real, abs=1e-7)


def test_two_bit_strings_add_only_cnots_and_keep_the_half_time():
    source = qm.CrossHadamardTest(ising(4), ["0000", "1101"], evolution=qm.Trotter(2, 0.1))
    own, cross = (source.circuit(2.0, bra=0, ket=k).operations for k in (0, 1))
    pairs = [[op.name for op in ops if len(op.wires) == 2] for ops in (own, cross)]
    assert pairs[1] == ["CNOT"] * 3 + pairs[0]


def test_symmetry_skips_entries():
    signal = qm.CrossHadamardTest(h2(), ["1100", "1010", "0011", "1001"]).measure([1.0, -1.0])
    assert set(zip(signal.bras, signal.kets, strict=True)) == {
        (0, 0),
        (0, 2),
        (1, 1),
        (2, 2),
        (3, 3),
    }
    # With all real, a negative time shares the circuits of the positive one.
    assert signal.real and signal.cost.n_circuits == 10
    assert not qm.CrossHadamardTest(*CASES["complex"]).measure([1.0]).real


def test_the_states_are_swept_once_and_not_for_each_pair(monkeypatch):
    monkeypatch.setattr("qmegs_pl.simulation.trotter.dense_seconds", lambda size: np.inf)
    steps, ladder = [], powers.Ladder
    monkeypatch.setattr(
        "qmegs_pl.simulation.trotter.Ladder",
        lambda start, go: ladder(start, lambda each, n: steps.append(n * len(each)) or go(each, n)),
    )
    states = ["0000", "1111", "0101", "0011"]
    source = qm.CrossHadamardTest(ising(4), states, evolution=qm.Trotter(2, 0.01))
    source.measure(np.linspace(0.1, 10.01, 50))
    assert sum(steps) == 4 * 500


def doublet(device="qmegs.qubit"):
    evolution = qm.Trotter(2, 0.25)
    return qm.CrossHadamardTest(ising(3, 0.2), ["000", "111"], device=device, evolution=evolution)


def estimator(**settings):
    return qm.QFAMES(random_state=0, **({"depth": 4, "n_samples": 12, "shots": 400} | settings))


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
class TestRuns:
    @pytest.mark.parametrize(
        "device",
        ["default.qubit", "default.mixed", "braket.local.qubit", "qiskit.aer", "ionq.simulator"],
    )
    def test_every_device_sees_the_doublet(self, device, ionq):
        fitted = estimator().fit(doublet(device))
        assert fitted.multiplicities_.tolist() == [2]
        assert fitted.bill_.n_circuits == 72

    def test_the_bill_counts_each_pairs_own_gates(self):
        fitted, source = estimator().fit(doublet()), doublet()
        signal = fitted.signal_
        rows = zip(signal.times, signal.bras.tolist(), signal.kets.tolist(), strict=True)
        tapes = [source.circuit(time, bra=bra, ket=ket) for time, bra, ket in rows]
        gates = [sum(len(op.wires) == 2 for op in tape.operations) for tape in tapes]
        assert (fitted.bill_.two_qubit_max, fitted.bill_.two_qubit_total) == (
            max(gates),
            400 * sum(gates),
        )
        assert estimator().dry_run(source).two_qubit_total == fitted.bill_.two_qubit_total
        with pytest.raises(qm.BudgetError):
            estimator().fit(source, budget=qm.Budget(n_shots=72 * 400 - 1))

    def test_a_precision_is_forecast_and_capped_by_gates(self):
        settings = {"depth": None, "n_samples": None, "shots": 1, "precision": 0.01}
        bill = estimator(**settings).fit(doublet(), budget=qm.Budget(two_qubit_max=300)).bill_
        assert 250 < bill.two_qubit_max <= 300
        assert estimator(**settings).dry_run(doublet()).two_qubit_max > 300

    def test_a_checkpoint_resumes(self, tmp_path, monkeypatch):
        whole, measure, calls = estimator().fit(doublet()), Experiment.measure, []

        def failing(self, batch):
            calls.append(batch.times.size)
            if len(calls) == 3:
                raise OSError("The link is down")
            return measure(self, batch)

        monkeypatch.setattr(Experiment, "measure", failing)
        options = {"checkpoint": tmp_path / "run", "batch_size": 7}
        with pytest.raises(qm.MeasurementError):
            estimator().fit(doublet(), **options)
        assert len(qm.Signal.load(tmp_path / "run")) == 14
        resumed = estimator().fit(doublet(), **options).signal_
        np.testing.assert_array_equal(resumed.means, whole.signal_.means)
        assert sum(calls) == 72 + 7
        other = qm.CrossHadamardTest(ising(3, 0.2), ["000", "110"], evolution=qm.Trotter(2, 0.25))
        with pytest.raises(qm.CheckpointError):
            estimator().fit(other, **options)

    def test_workers_and_pickles_change_nothing(self):
        with ThreadPoolExecutor(2) as pool:
            shared = estimator().fit(
                pickle.loads(pickle.dumps(doublet())), executor=pool, batch_size=9
            )
        assert pickle.loads(pickle.dumps(shared)).peaks_ == estimator().fit(doublet()).peaks_

    @pytest.mark.parametrize("suffix", [".json", ".csv", ".tsv"])
    def test_the_data_saves_and_loads(self, suffix, tmp_path):
        source = qm.CrossHadamardTest(h2(), ["1100", "1010", "0011"])
        fitted = estimator().fit(source)
        fitted.signal_.save(tmp_path / f"data{suffix}")
        loaded = qm.Signal.load(tmp_path / f"data{suffix}")
        assert loaded == fitted.signal_ and loaded.sectors == (0, 1, 0)
        assert qm.QFAMES().fit(loaded).eigenvalues_ == pytest.approx(fitted.eigenvalues_)

    @pytest.mark.parametrize("device", ["qmegs.qubit", "lightning.qubit", "default.mixed"])
    def test_time_0_gives_the_overlap_and_is_stored_as_0(self, device):
        states = ["0", [0.6, 0.8]]
        source = qm.CrossHadamardTest(qml.X(0) + 0.3 * qml.Z(0), states, device=device)
        signal = source.measure([0], shots=None)
        assert not signal.times.any()
        assert signal.means == pytest.approx([1, 0.6, 1, 0, 0, 0])
        cost = source.measure([0], shots=10).cost
        assert (cost.t_max, cost.n_circuits, cost.n_shots) == (0, 2, 20)

    @pytest.mark.parametrize("suffix", [".json", ".csv"])
    def test_the_released_samples_open(self, suffix):
        signal = qm.Signal.load(SAMPLES / f"signal-v3{suffix}")
        assert qm.Signal.load(SAMPLES / f"signal-v4{suffix}") == signal
        assert (signal.bras.tolist(), signal.kets.tolist()) == ([0, 0, 1, 2] * 2, [0, 2, 1, 2] * 2)
        assert (signal.sectors, signal.real, signal.shots[0]) == ((0, 1, 0), True, 10)

    def test_the_command_takes_several_states(self, tmp_path, capsys):
        (path := tmp_path / "h.txt").write_text("-1 Z0 Z1 + 0.2 X0 X1 - 0.2 Y0 Y1")
        saved = str(tmp_path / "data.csv")
        run = ["run", str(path), "--state", "01", "--state", "10", "--seed", "0", "--save", saved]
        for command in (run, ["fit", saved]):
            assert main([*command, "--json"]) == 0
            found = json.loads(capsys.readouterr().out)
            assert found["multiplicities"] == [2]
            assert found["eigenvalues"] == pytest.approx([1], abs=1e-3)


def test_estimators_of_one_state_refuse_several():
    source, plain = doublet(), qm.QMEGS(1, depth=4, shots=9).fit(qm.Spectrum([0], [1]))
    for given in (source, source.measure([1.0, 2.0])):
        for use in (
            qm.QMEGS(depth=4).fit,
            qm.baselines.ESPRIT(1, depth=4).fit,
            plain.transform,
            plain.score,
        ):
            with pytest.raises(TypeError, match="QFAMES"):
                use(given)


@pytest.mark.parametrize(
    ("states", "cause"),
    [
        ("000", "must be a list"),
        ([], "from 1 to 16"),
        (["000"] * 17, "from 1 to 16"),
        (["000", "00"], "state 1.*wrong size"),
        (["000", [qml.BitFlip(0.1, 0)]], "noise channel"),
    ],
)
def test_bad_states_are_refused(states, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        qm.CrossHadamardTest(ising(3), states)
