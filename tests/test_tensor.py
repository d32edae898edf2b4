"""default.tensor, its truncation, and other devices that give only exact means."""

import pickle
import sys
import warnings
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import oracles
import pennylane as qml
import pytest
from pennylane.devices.preprocess import no_sampling

import qmegs_pl as qm
from qmegs_pl.simulation import mps, mps_sweep

pytest.importorskip("quimb")
pytestmark = pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")

TIMES = np.array([-0.9, 0.0, 0.2, 1.1])
STEP = qm.Trotter(2, 0.2)


def chain(n, field=2.0):
    bonds = [qml.Z(i) @ qml.Z(i + 1) for i in range(n - 1)]
    return qml.dot([-1.0] * (n - 1) + [-field] * n, bonds + [qml.X(i) for i in range(n)])


def free_fermions(n, field=2.0):
    """The ground energy of `chain`."""
    return -np.linalg.svd(field * np.eye(n) + np.eye(n, k=1), compute_uv=False).sum()


def along_field(n):
    return [qml.Hadamard(i) for i in range(n)]


def tensor(bond=None, **options):
    return qml.device("default.tensor", max_bond_dim=bond, **options)


def wide(n=6):
    """A complex Hamiltonian with a constant, a closed ring and a string on every qubit."""
    string = qml.pauli.string_to_pauli_word("XZYZZX"[:n])
    return oracles.ising(n, 1.5) + 0.4 * string + 0.3 * qml.Y(1) @ qml.Z(3) + 0.7 * qml.I(0)


STATES = {
    "bits": "010110",
    "vector": oracles.random_state(64),
    "mapping": {"000000": 1, "110011": 1j, "010101": -0.5},
    "circuit": [qml.RX(0.3, 0), qml.CRY(0.8, [5, 1]), qml.H(5), qml.Toffoli([0, 5, 2])],
}


def values(hamiltonian, state, **options):
    return qm.HadamardTest(hamiltonian, state, **options).expectation(TIMES)


@pytest.mark.parametrize(("order", "state"), list(zip((1, 2, 2, 4), STATES, strict=True)))
def test_an_ample_bond_gives_what_the_state_vector_does(order, state):
    evolution = qm.Trotter(order, 0.2)
    found = values(wide(), STATES[state], evolution=evolution, device="default.tensor")
    assert found == pytest.approx(values(wide(), STATES[state], evolution=evolution), abs=1e-10)


def test_a_reference_and_named_wires_are_swept_too():
    labels = "dbca"
    hops = [p(a) @ p(b) for a, b in ("db", "bc", "ca") for p in (qml.X, qml.Y, qml.Z)]
    hamiltonian = qml.dot(np.linspace(1, 2, 3).repeat(3), hops)
    device = tensor(4, wires=["spare", *labels[::-1]], c_dtype=np.complex64, cutoff=1e-14)
    options = {"evolution": STEP, "reference": "0000"}
    with qml.Tracker(device) as tracker:
        found = values(hamiltonian, "0110", device=device, **options)
    assert found == pytest.approx(values(hamiltonian, "0110", **options), abs=1e-10)
    assert not tracker.totals


def test_several_states_keep_their_relative_phases():
    states = [STATES["mapping"], [*STATES["circuit"], qml.GlobalPhase(0.4)], STATES["vector"]]
    found, expected = (
        qm.CrossHadamardTest(wide(), states, evolution=STEP, **device).expectation(TIMES)
        for device in ({"device": tensor(8)}, {})
    )
    assert found == pytest.approx(expected, abs=1e-10)


def test_an_ample_bond_runs_to_a_precision_as_the_state_vector_does():
    found, expected = (
        qm.QMEGS(1, precision=0.1, gap=2, random_state=0).fit(
            qm.HadamardTest(chain(4), along_field(4), **device)
        )
        for device in ({"device": tensor(4)}, {})
    )
    assert found.bill_.two_qubit_total == expected.bill_.two_qubit_total
    assert found.peaks_[0].errors == pytest.approx(expected.peaks_[0].errors)
    assert oracles.covers(found.peaks_[0], free_fermions(4))


def test_a_chain_past_any_state_vector_matches_a_closed_form():
    # With no field, ⟨+|exp(it·ΣZZ)|+⟩ is cos t to the power of the bonds.
    source = qm.HadamardTest(chain(80, 0.0), along_field(80), device=tensor(2), evolution=STEP)
    assert source.expectation([0.1, 3.0]) == pytest.approx(np.cos([0.1, 3.0]) ** 79)


@pytest.mark.parametrize(
    "device",
    [tensor(2), tensor(cutoff=0.02), qml.transforms.cancel_inverses(tensor(4))],
    ids=["bond", "cutoff", "circuit by circuit"],
)
def test_each_rows_truncation_bounds_its_error(device):
    arguments = oracles.ising(6, 1.5), along_field(6)
    times = [-0.5, 1.2]
    exact = qm.HadamardTest(*arguments, evolution=STEP).measure(times, shots=None)
    source = qm.HadamardTest(*arguments, evolution=STEP, device=device)
    with pytest.warns(qm.QMEGSWarning, match="Raise max_bond_dim"):
        signal = source.measure(times, shots=None)
    errors = np.abs(signal.means - exact.means)
    assert errors.max() > 1e-3
    assert (errors <= signal.truncation).all()


def test_many_short_steps_do_not_hide_truncation():
    # A bond of 1 keeps the state as it is, and the norm then falls only as the step does.
    hamiltonian = qml.Z(0) @ qml.Z(1) + 0.1 * qml.X(0)
    source = qm.HadamardTest(
        hamiltonian, along_field(2), device=tensor(1), evolution=qm.Trotter(2, 0.002)
    )
    signal = source.measure([1.0], shots=None)
    exact = oracles.overlap(oracles.dense(hamiltonian), np.full(4, 0.5), [1.0])
    assert 0.4 < abs(signal.means.view(complex) - exact)[0] < signal.truncation[0]


def test_truncation_of_the_initial_state_counts():
    state = oracles.random_state(16)
    source = qm.HadamardTest(chain(4), state, device=tensor(2), evolution=qm.Trotter(1, 0.2))
    lost = np.linalg.norm(np.linalg.svd(state.reshape(4, 4), compute_uv=False)[2:])
    assert source.measure([1e-6], shots=None).truncation[0] == pytest.approx(2 * lost, rel=1e-4)


@pytest.fixture(scope="module")
def truncated():
    """Exact means with a bond that is too small, and the ground level of the same formula."""
    times = np.linspace(0.05, 3, 60)
    arguments = chain(8, 1.2), along_field(8)
    evolution = qm.Trotter(2, 0.1)
    with warnings.catch_warnings(action="ignore"):
        signals = {
            bond: qm.HadamardTest(*arguments, evolution=evolution, device=tensor(bond)).measure(
                times, shots=10**6, random_state=0
            )
            for bond in (1, 2, 8)
        }
    # The bound on Trotter error would hide a miss, so the fits take the formula as exact.
    return {bond: replace(signal, bias=0.0) for bond, signal in signals.items()}


def test_a_bond_that_is_too_small_is_in_the_interval_or_flagged(truncated, tmp_path):
    def ground(signal):
        return qm.QMEGS(1, gap=1.5).fit(signal).peaks_[0]

    ample = ground(truncated[8])
    assert not ample.flags
    assert 0 < ample.errors["truncation"] < 0.1
    assert abs(ample.eigenvalue - free_fermions(8, 1.2)) < 0.05
    for bond in (1, 2):
        truncated[bond].save(tmp_path / "signal.csv")
        peak = ground(qm.Signal.load(tmp_path / "signal.csv"))
        assert "truncated" in peak.flags
    unaware = ground(replace(truncated[1], truncation=0.0))
    assert not oracles.covers(unaware, ample.eigenvalue)


@pytest.mark.parametrize("gap", [None, 0.5])
@pytest.mark.parametrize("shots", [None, 10**6])
def test_the_interval_holds_against_the_worst_error_that_the_bounds_allow(gap, shots):
    times = np.linspace(0.1, 20, 80)
    honest = qm.Spectrum([-1.0, 0.0], [0.6, 0.4]).measure(times, shots=shots, random_state=1)
    bounds = 0.02 * (honest.times / 20) ** 2
    # This is the sign with which each row lowers the first level.
    errors = bounds * np.sign(np.sin(honest.phases - honest.times))
    moved = replace(honest, means=np.clip(honest.means + errors, -1, 1))
    unaware, aware = (
        qm.QMEGS(2, gap=gap).fit(replace(moved, truncation=each)).peaks_[0] for each in (0, bounds)
    )
    assert abs(unaware.eigenvalue + 1) > 3 * unaware.stderr
    assert oracles.covers(aware, -1.0)
    # It is still narrower than the peak, whose width is about 1 / 20.
    assert aware.errors["truncation"] < 0.05
    assert "truncated" not in aware.flags


def test_the_summary_shows_truncation(truncated):
    assert "+ truncation" in qm.QMEGS(1).fit(truncated[8]).summary()


def test_a_run_to_a_precision_stays_where_truncation_is_small():
    def fitted(**device):
        source = qm.HadamardTest(chain(8), along_field(8), **device)
        return qm.QMEGS(1, precision=0.05, gap=2, random_state=0).fit(source)

    capped = fitted(device=tensor(4))
    (peak,) = capped.peaks_
    assert capped.cost_.t_max < fitted().cost_.t_max / 2
    assert 0 < peak.errors["truncation"] < 0.025
    assert not peak.flags
    assert oracles.covers(peak, free_fermions(8))
    assert np.ptp(peak.interval) <= 0.1


def test_a_users_transform_is_not_skipped():
    @qml.transform
    def flipped(tape):
        return [tape.copy(operations=[qml.X(0), *tape.operations])], lambda results: results[0]

    found = values(chain(3), [qml.RY(0.4, 0)], device=flipped(tensor()), evolution=STEP)
    assert found == pytest.approx(values(chain(3), [qml.X(0), qml.RY(0.4, 0)], evolution=STEP))


class ExactOnly(qml.devices.Device):
    """Refuses shots by PennyLane's own check."""

    name = "exact.only"

    def preprocess_transforms(self, execution_config=None):
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(no_sampling, name=self.name)
        return pipeline

    def execute(self, circuits, execution_config=None):
        return qml.device("default.qubit").execute(circuits)


class Unimplemented(ExactOnly):
    def preprocess_transforms(self, execution_config=None):
        return qml.CompilePipeline()

    def execute(self, circuits, execution_config=None):
        if circuits[0].shots:
            raise NotImplementedError
        return super().execute(circuits)


@pytest.mark.parametrize(
    ("device", "evolution"),
    [
        (ExactOnly(), STEP),
        (Unimplemented(), STEP),
        (tensor(), STEP),
        (tensor(method="tn"), STEP),
        (tensor(), qm.Exact()),
    ],
    ids=["refuses", "unimplemented", "mps", "tn", "Exact"],
)
def test_a_device_with_only_exact_means_is_given_shots(device, evolution):
    shots = 10_000
    arguments = chain(2), "01"
    exact = qm.HadamardTest(*arguments, evolution=evolution).measure([0.3], shots=None).means
    source = qm.HadamardTest(*arguments, evolution=evolution, device=device)
    means = source.measure([0.3], shots=shots, random_state=0).means
    ones = (1 - means) / 2 * shots
    assert ones == pytest.approx(np.round(ones))
    assert 0 < np.abs(means - exact).max() < 4 / np.sqrt(shots)


def test_exact_means_have_their_derivative():
    def real_part(field):
        source = qm.HadamardTest(chain(2, field), "00", device=tensor(2), evolution=STEP)
        return qml.math.real(source.expectation(0.5))

    difference = (real_part(0.7001) - real_part(0.6999)) / 0.0002
    assert qml.grad(real_part)(qml.numpy.array(0.7)) == pytest.approx(difference, abs=1e-6)


def test_a_black_box_runs_circuit_by_circuit():
    gates = [qml.RX(0.4, 0), qml.CNOT([0, 1]), qml.RZ(0.9, 1)]
    found = qm.HadamardTest.from_unitary(gates, "01", device=tensor()).expectation([1, 2])
    matrix = qml.matrix(qml.prod(*gates[::-1]), wire_order=[0, 1])
    assert found == pytest.approx([matrix[1, 1], (matrix @ matrix)[1, 1]])


class Pickling:
    """An executor that sends its work as a process pool does."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*pickle.loads(pickle.dumps(arguments))))
        return future


def test_workers_batches_checkpoints_and_memory_do_not_change_the_rows(tmp_path, monkeypatch):
    def measured(bond=2, **options):
        source = qm.HadamardTest(chain(6), along_field(6), device=tensor(bond), evolution=STEP)
        return source.measure(np.linspace(-3, 2, 10), shots=100, random_state=0, **options)

    plain = measured(checkpoint=tmp_path / "run")
    assert plain.truncation.all()
    assert measured(executor=Pickling(), batch_size=7) == plain
    with pytest.raises(qm.CheckpointError):
        measured(bond=3, checkpoint=tmp_path / "run")
    monkeypatch.setattr(mps_sweep, "_STORED_BYTES", 2000)
    assert measured() == plain
    monkeypatch.setattr(mps_sweep.Sweep, "overlaps", None)
    assert measured(checkpoint=tmp_path / "run") == plain


def test_a_dry_run_of_a_hundred_sites_simulates_nothing(monkeypatch):
    monkeypatch.setattr(mps.MatrixProductState, "after_layers", None)
    estimator = qm.QMEGS(1, depth=2, n_samples=10, random_state=0)
    bills = [
        estimator.dry_run(qm.HadamardTest(chain(100), along_field(100), evolution=STEP, **device))
        for device in ({"device": tensor(8)}, {})
    ]
    assert bills[0] == bills[1]


def test_a_bond_that_grows_with_no_limit_is_warned_of(monkeypatch):
    monkeypatch.setattr(mps_sweep, "_SLOW_BOND", 2)
    with pytest.warns(qm.QMEGSWarning, match="max_bond_dim=32"):
        values(chain(6), "0" * 6, device="default.tensor", evolution=STEP)


@pytest.mark.parametrize("device", ["qmegs.qubit", "lightning.qubit"])
def test_a_problem_too_large_for_a_vector_is_pointed_here(device):
    with pytest.raises(MemoryError, match=r"default\.tensor.*qmegs_pl\[tensor\]"):
        values(chain(50), along_field(50), device=device, evolution=STEP)


def test_bad_input_is_refused_before_a_shot(monkeypatch):
    with pytest.raises(ValueError, match="max_bond_dim"):
        qm.HadamardTest(chain(2), "00", device=tensor(0))
    with pytest.raises(ValueError, match="noise channel"):
        values(chain(2), [qml.BitFlip(0.1, 0)], device=tensor())
    monkeypatch.setitem(sys.modules, "quimb", None)
    with pytest.raises(ImportError, match="pip install quimb"):
        qm.HadamardTest(chain(2), "00", device="default.tensor")


def test_the_qnode_runs_on_the_device_too():
    source = qm.HadamardTest(oracles.ising(3, 1.5), "010", device=tensor(), evolution=STEP)
    assert source.qnode(0.5)() == pytest.approx(source.expectation(0.5).real)
