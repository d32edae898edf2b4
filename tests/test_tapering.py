"""Tapering and synthesis change a circuit's gates, and never its signal."""

import pickle
from collections import Counter

import numpy as np
import pennylane as qml
import pytest
from oracles import basis, dense, h2, ising, mixed, overlap, random_state

import qmegs_pl as qm
from qmegs_pl.circuits import network
from qmegs_pl.circuits.propagator import VENDOR_GATES, vendor_gates
from qmegs_pl.execution.experiment import Stepping
from qmegs_pl.gradients.shifts import Shifts


def run(tape):
    return qml.device("lightning.qubit").execute(tape.map_to_standard_wires())


def pairs(tape):
    return sum(len(op.wires) == 2 for op in tape.operations)


def watched(seen):
    """A device that may be noisy, so it is sent what hardware is."""

    @qml.transform
    def watch(tape):
        seen.append(tape)
        return [tape], lambda results: results[0]

    return watch(qml.device("lightning.qubit"))


def symmetric_problem(rng):
    """Random strings that commute with a few products of Z, and a state that fixes those."""
    n = int(rng.integers(2, 7))
    masks = rng.integers(0, 2, (rng.integers(1, n), n))
    rows = np.array([[*map(int, f"{k:0{n}b}")] for k in range(2**n)])
    flips = rows[~(rows @ masks.T % 2).any(axis=1)]
    words = [
        "".join("IXZY"[k] for k in rng.choice(flips) + 2 * rng.integers(0, 2, n))
        for _ in range(rng.integers(1, 14))
    ]
    ops = [qml.pauli.string_to_pauli_word(word) for word in [*words, "Z" * n]]
    members = rng.permutation(flips)[: rng.integers(1, 4)] ^ rng.choice(rows)
    keys = ["".join(map(str, row)) for row in members]
    state = dict(zip(keys, random_state(len(keys), rng), strict=True))
    return qml.dot(rng.normal(size=len(ops)), ops), state, n


@pytest.mark.parametrize("order", [1, 2, 4])
def test_random_symmetric_problems_keep_the_untapered_signal(order):
    widths = Counter()
    for seed in range(12):
        rng = np.random.default_rng([seed, order])
        hamiltonian, state, n = symmetric_problem(rng)
        vector = sum(value * basis(bits) for bits, value in state.items())
        given = [state, vector, qml.MottonenStatePreparation(vector, range(n))][seed % 3]
        evolution, times = qm.Trotter(order, 0.4), np.array([-2.7, 0.3, 1.7])
        expected = qm.HadamardTest(hamiltonian, vector, evolution=evolution).expectation(times)
        source = qm.HadamardTest(hamiltonian, given, device=watched([]), evolution=evolution)
        tapes = [source.circuit(time, 0.7) for time in times]
        np.testing.assert_allclose([*map(run, tapes)], (np.exp(-0.7j) * expected).real, atol=1e-9)
        assert {op.name for tape in tapes for op in tape.operations} <= VENDOR_GATES
        for time, tape in zip(times, tapes, strict=True):
            counted = source._experiment(None).tapes.gate_counts(abs(time))
            assert counted == (len(tape.operations), pairs(tape))
        fast = qm.HadamardTest(hamiltonian, given, device="lightning.qubit", evolution=evolution)
        np.testing.assert_allclose(fast.expectation(times[:2]), expected[:2], atol=1e-9)
        if seed % 3 < 2:
            used = len(tapes[0].wires) - 1
            widths["one" if used <= 1 else "fewer" if used < n else "all"] += 1
    assert widths["one"] and widths["fewer"]


def test_rotations_keep_their_order_beyond_the_searchs_horizon(monkeypatch):
    monkeypatch.setattr(network, "_HORIZON", 3)
    source = qm.HadamardTest(mixed(), "010", evolution=qm.Trotter(2, 0.4))
    assert run(source.circuit(1.9)) == pytest.approx(source.qnode(1.9)(), abs=1e-10)


@pytest.mark.parametrize("name", ["lightning.qubit", "default.qubit", "default.mixed", "watched"])
def test_h2_takes_one_two_qubit_gate_after_millions_of_steps(name):
    seen, times = [], np.array([-2000.3, 1.0, 5000.0])
    device = watched(seen) if name == "watched" else qml.device(name, wires=5)
    source = qm.HadamardTest(h2(), "1100", device=device, evolution=qm.Trotter(2, 1e-4))
    exact = overlap(dense(h2()), basis("1100"), times)
    np.testing.assert_allclose(source.expectation(times), exact, atol=1e-6)
    assert list(source.wires) == [0, 1, 2, 3]
    for tape in (source.circuit(5000.0), *seen):
        assert (pairs(tape), len(tape.wires)) == (1, 2)
    with pytest.raises(ValueError, match="limit"):
        source.qnode(5000.0)


def test_one_qubit_keeps_its_steps_only_if_the_step_is_given():
    hamiltonian = 0.8 * qml.Z(0) + 0.6 * qml.X(0) + 0.2 * qml.Y(0)
    given = qm.HadamardTest(hamiltonian, "0", evolution=qm.Trotter(2, 0.1))
    assert pairs(given.circuit(20.0)) > 1.9 * pairs(given.circuit(10.0)) > 100
    assert pairs(qm.HadamardTest(hamiltonian, "0").circuit(20.0)) == 1


def test_a_symmetry_that_would_lengthen_the_strings_is_left():
    bonds = [p(q) @ p(q + 1) for q in range(11) for p in (qml.X, qml.Y, qml.Z)]
    chain = qml.dot([1.0] * len(bonds), bonds)

    def step(state):
        source = qm.HadamardTest(chain, state, evolution=qm.Trotter(2, 0.25))
        return pairs(source.circuit(2.0)) - pairs(source.circuit(1.5))

    assert step("01" * 6) <= step({"01" * 6: 0.6, "11" + "01" * 5: 0.8})


def test_a_noisy_preparation_is_not_tapered():
    def state():
        qml.BasisState(np.array([1, 1, 0, 0]), range(4))
        qml.BitFlip(0.25, 0)

    source = qm.HadamardTest(h2(), state, device="default.mixed", evolution=qm.Trotter(4, 0.3))
    parts = [overlap(dense(h2()), basis(bits), [0.9])[0] for bits in ("1100", "0100")]
    assert source.expectation(0.9) == pytest.approx(np.dot([0.75, 0.25], parts), abs=1e-5)


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("rotations", [False, True])
@pytest.mark.parametrize("spectator", [False, True])
def test_the_shifts_of_a_tapered_term_sum_to_its_derivative(order, rotations, spectator):
    words = ["ZIII", "IZII", "XXII", "YYII", "XYII"] + ["ZIZI", "IIXX", "IZZZ", "XYXY"] * spectator
    ops = [qml.pauli.string_to_pauli_word(word) for word in words]
    values, time = np.linspace(0.3, 1.1, len(ops)), -1.0 * min(order, 2)

    def source(values, device="qmegs.qubit"):
        state = "1010" if spectator else "10"
        evolution = qm.Trotter(order, 0.5)
        return qm.HadamardTest(qml.dot(values, ops), state, device=device, evolution=evolution)

    tapes = source(values, watched([]))._experiment(None).tapes
    formula = tapes.propagator.formula
    for term in (1, 3, len(ops) - 1):
        (layer,) = (k for k in range(len(formula.paulis.layers)) if term in formula.paulis.terms(k))
        segments = tapes.propagator._segments(time)
        sizes = np.abs([d for s, n in segments for k, d in s if k == layer for _ in range(n)])
        shares, total = sizes / sizes.sum(), 0.0
        for draw, share in zip(shares.cumsum() - shares / 2, shares, strict=True):
            for pieces, factor in tapes.propagator.shifted(
                time, tapes.wires, term, draw, rotations
            ):
                tape = tapes.assemble(tapes.vendor_preparation, pieces, time, 0.0, None)
                total += share * factor * run(tape)
        nudge = 1e-5 * np.eye(len(ops))[term]
        up, down = (source(values + sign * nudge).expectation(time).real for sign in (1, -1))
        assert total == pytest.approx((up - down) / 2e-5, abs=1e-7)


@pytest.mark.parametrize("device", ["lightning.qubit", "qmegs.qubit"])
def test_a_shift_that_breaks_the_states_symmetry_gets_its_own_circuit(device):
    def source(angle, device):
        state = [qml.X(0), qml.X(1), qml.RY(angle, 2)]
        return qm.HadamardTest(h2(), state, device=device, evolution=qm.Trotter(2, 0.5))

    experiment = source(qml.numpy.array(0.0), device)._experiment(None)
    shifts = Shifts(experiment, 100, everything=True)
    for branch, (_, shift) in enumerate(shifts._rule(2)):
        preparation, pieces, _ = shifts._circuit((14, 0, 0.5, branch), np.array([1.7]))
        tape = experiment.tapes.assemble(preparation, pieces, 1.7, 0.0, None)
        (mean,) = qml.execute([tape], qml.device("lightning.qubit"))
        assert mean == pytest.approx(source(shift, "qmegs.qubit").expectation(1.7).real, abs=1e-9)


def test_one_qubit_gates_merge_into_runs_of_at_most_three():
    rng, ops = np.random.default_rng(0), []
    for k in rng.integers(0, 29, 300):
        wire, gates = "ab"[k % 2], [qml.RX, qml.RY, qml.RZ, qml.H, qml.X, qml.Y, qml.Z]
        gate = gates[k // 4 % 7]
        ops.append(
            qml.CNOT(["a", "b"]) if k == 28 else gate(*rng.normal(size=gate.num_params), wire)
        )
    merged, runs = vendor_gates(ops), Counter()
    for op in merged:
        runs = Counter() if len(op.wires) == 2 else runs + Counter(op.wires.labels)
        assert max(runs.values(), default=0) <= 3
    a, b = (qml.matrix(qml.tape.QuantumScript(x), wire_order=["a", "b"]) for x in (ops, merged))
    assert abs(np.trace(a.conj().T @ b)) == pytest.approx(4, abs=1e-10)


def test_steps_share_one_synthesis_and_workers_get_it(monkeypatch):
    problem = qm.HadamardTest(ising(5), "00000")._problem
    counts = problem.propagator(Stepping(2, 0.25)).gate_counts(5.1, ())
    monkeypatch.delattr(network.Network, "until")
    sent = pickle.loads(pickle.dumps(problem.propagator(Stepping(2, 0.5))))
    assert sent.gate_counts(10.2, ()) == counts


def test_the_h4_chain_keeps_its_signal_in_under_340_two_qubit_gates_a_step():
    pyscf = pytest.importorskip("pyscf")
    atoms = [("H", (0, 0, k)) for k in range(4)]
    field = pyscf.M(atom=atoms, basis="sto-3g", verbose=0).RHF().run()
    source = qm.HadamardTest(
        qm.MolecularHamiltonian.from_pyscf(field), evolution=qm.Trotter(2, 0.5)
    )
    short, long = source.circuit(2.2), source.circuit(3.2)
    assert pairs(long) - pairs(short) < 340
    assert run(long) == pytest.approx(source.expectation(3.2).real, abs=1e-10)
