from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from functools import cache
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from oracles import chain, dense, h2, mean_field

import qmegs_pl as qm
from qmegs_pl.execution.experiment import Experiment
from qmegs_pl.sources.on_device import DeviceExperiment

MODEL = qml.Z(0) @ qml.Z(1) + 0.6 * qml.X(0) + 0.45 * qml.X(1) + 0.3 * qml.Z(0)
OBSERVABLE = qml.X(0) + 0.5 * qml.Z(1) - 0.4 * qml.Y(0) @ qml.Y(1) + 7 * qml.I(0)


def fitted(source, n=2, seed=0, **settings):
    estimator = qm.QMEGS(n, random_state=seed, **({"precision": 2e-3} | settings))
    return estimator.fit(source)


def exact(hamiltonian, observable, energies):
    levels, vectors = np.linalg.eigh(dense(hamiltonian))
    own = vectors[:, np.abs(np.subtract.outer(energies, levels)).argmin(axis=1)]
    return np.diag(own.conj().T @ dense(observable, len(levels).bit_length() - 1) @ own).real


def holds(observation, value):
    return observation.interval[0] <= value <= observation.interval[1]


def test_intervals_cover_and_reach_the_precision():
    source, hits = qm.HadamardTest(MODEL, "11", evolution=qm.Exact()), []
    for seed in range(15):
        estimator = fitted(source, None, seed, min_weight=0.2)
        found = estimator.observe(source, OBSERVABLE, precision=0.03)
        hits += map(holds, found, exact(MODEL, OBSERVABLE, estimator.eigenvalues_))
        assert all(np.ptp(each.interval) <= 0.06 and not each.flags for each in found)
    assert len(hits) >= 15 and np.mean(hits) >= 0.9


@pytest.mark.parametrize("as_matrix", [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize("evolution", [None, qm.Exact()])
def test_matrices_and_operators_mix(as_matrix, evolution):
    h, o = (dense(x) if m else x for x, m in zip((MODEL, OBSERVABLE), as_matrix, strict=True))
    estimator = fitted(
        source := qm.HadamardTest(h, "01", evolution=evolution), None, min_weight=0.4
    )
    (found,) = estimator.observe(source, o, precision=0.05)
    assert holds(found, *exact(MODEL, OBSERVABLE, estimator.eigenvalues_))


def test_a_dipole_from_its_orbital_matrix_takes_four_experiments():
    from pyscf import fci

    field = mean_field("Li 0 0 0; H 0 0 1.6")
    dipole = -field.mo_coeff.T @ field.mol.intor("int1e_r")[2] @ field.mo_coeff
    solver = fci.FCI(field)
    value = (solver.make_rdm1(solver.kernel()[1], 6, 4) * dipole).sum()
    estimator = fitted(source := qm.HadamardTest(qm.MolecularHamiltonian.from_pyscf(field)), 1)
    (found,) = estimator.observe(source, dipole, precision=0.1)
    assert holds(found, value) and len(found.signals) in (4, 6)
    assert found.bill.n_circuits == sum(each.cost.n_circuits for each in found.signals.values())


def test_spin_labels():
    estimator = fitted(source := qm.HadamardTest(h2(), "1001"))
    found = estimator.observe(source, qml.qchem.spin2(2, 4), precision=0.1)
    assert [each.value for each in found] == pytest.approx([2, 0], abs=0.1)


def test_a_rich_spectrum_is_not_taken_for_damping():
    from pyscf import mcscf

    active = mcscf.CASCI(mean_field("N 0 0 0; N 0 0 2.0"), 6, 6)
    source = qm.HadamardTest(qm.MolecularHamiltonian.from_pyscf(active))
    estimator = fitted(source, 1, which="lowest", precision=1e-3)
    (spin,) = estimator.observe(source, qml.qchem.spin2(6, 12), precision=0.3)
    assert holds(spin, 0) and np.ptp(spin.interval) <= 0.6


def test_a_force_from_derivative_integrals():
    from pyscf import fci

    bonds = 0.999, 1.001
    near, far = (chain(2, bond) for bond in bonds)
    parts = (
        (getattr(far, k) - getattr(near, k)) / 0.002 for k in ("one_body", "two_body", "constant")
    )
    energies = [fci.FCI(mean_field(f"H 0 0 0.0; H 0 0 {bond}", 0)).kernel()[0] for bond in bonds]
    estimator = fitted(source := qm.HadamardTest(chain(2, 1.0)), 1)
    (found,) = estimator.observe(source, qm.MolecularHamiltonian(*parts, 2), precision=0.005)
    assert holds(found, np.diff(energies)[0] / 0.002)


@pytest.mark.parametrize("state", [{"01": 0.8, "10": 0.6}, "01"])
def test_a_degenerate_level_is_flagged(state):
    estimator = fitted(source := qm.HadamardTest(qml.Z(0) @ qml.Z(1), state), 1)
    observable = qml.X(0) @ qml.X(1) if state == "01" else qml.Z(0)
    with pytest.warns(qm.QMEGSWarning, match="degenerate"):
        (found,) = estimator.observe(source, observable)
    assert found.flags == ("degenerate",) and np.isnan(found.value) and found.interval == (-1, 1)


def test_a_hidden_neighbour_cuts_the_strength():
    # The state misses the level 0.03 above its own, and the observable couples the two.
    hamiltonian, observable = np.diag([0, 0.03, 2, -1.0]), np.zeros((4, 4))
    observable[:2, :2] = [[0.5, 1], [1, -0.5]]
    source = qm.HadamardTest(hamiltonian, "00", evolution=qm.Exact())
    estimator = fitted(source, 1, gap=1.0)
    (found,) = estimator.observe(source, observable, precision=0.05)
    assert holds(found, 0.5) and not found.flags and len(found.signals) > 4


@pytest.mark.parametrize(("tilt", "stated"), [(0.005, False), (0.005, True), (0.01, False)])
def test_a_light_neighbour_is_not_mixed_in(tilt, stated):
    magnetisation = qml.sum(*(qml.Z(site) / 4 for site in range(4)))
    hamiltonian = qm.models.ising(4, 0.3) - tilt * magnetisation
    levels = np.linalg.eigvalsh(dense(hamiltonian))
    gap = 0.9 * (levels[1] - levels[0]) if stated else None
    estimator = fitted(source := qm.HadamardTest(hamiltonian, "0000"), 1, precision=1e-3, gap=gap)
    (found,) = estimator.observe(source, magnetisation, precision=0.02)
    # The state's own value is 0.997, and the level's is 0.885 or 0.959.
    assert holds(found, *exact(hamiltonian, magnetisation, levels[:1]))
    assert not found.flags and np.ptp(found.interval) <= 0.04


def test_a_dry_run_forecasts_the_bill_and_measures_nothing(monkeypatch):
    estimator = fitted(source := qm.HadamardTest(chain(4), None), 1, gap=0.5)
    with monkeypatch.context() as patch:
        patch.setattr(DeviceExperiment, "measure", None)
        forecast = estimator.dry_run(source, observable=qml.Z(0), precision=0.05)
    (found,) = estimator.observe(source, qml.Z(0), precision=0.05)
    assert forecast.estimated
    assert 1 / 3 < forecast.two_qubit_total / found.bill.two_qubit_total < 3


def test_a_fit_too_sharp_to_follow_says_what_the_value_assumes():
    source = qm.HadamardTest(MODEL, "11", evolution=qm.Exact())
    with pytest.warns(qm.QMEGSWarning, match="no other level lies within"):
        fitted(source, 1, precision=1e-6).observe(source, OBSERVABLE)


def test_a_survey_that_a_budget_cuts_short_is_told_of():
    spectrum = np.diag([0, 0.7, 1.5, 2.6])
    source = qm.HadamardTest(spectrum, np.sqrt([0.07, 0.31, 0.31, 0.31]), evolution=qm.Exact())
    estimator = fitted(source, 1, which="lowest", gap=0.6)
    with pytest.warns(qm.QMEGSWarning) as caught:
        estimator.observe(source, np.diag([1.0, 0, 0, -1]), budget=qm.Budget(n_shots=4500))
    assert any("cut the survey short" in str(each.message) for each in caught)


def test_an_unresolved_peak_is_flagged_and_costs_nothing():
    source = qm.HadamardTest(0.03 * qml.Z(0), [0.6, 0.8])
    with pytest.warns(qm.QMEGSWarning, match="wider than one"):
        estimator = fitted(source, 1, precision=None, depth=30, shots=5)
    with pytest.warns(qm.QMEGSWarning, match="unresolved, so it has no value"):
        (found,) = estimator.observe(source, qml.Z(0))
    assert np.isnan(found.value) and found.bill.n_circuits == 0


def test_another_source_gives_no_value():
    estimator = fitted(qm.HadamardTest(MODEL, "01"), None, min_weight=0.4)
    with pytest.warns(qm.QMEGSWarning):
        (found,) = estimator.observe(qm.HadamardTest(MODEL + 0.2 * qml.I(0), "01"), qml.X(0))
    assert np.isnan(found.value) and found.flags


def test_a_coarse_step_is_named_and_the_interval_keeps_to_the_bounds():
    source = qm.HadamardTest(MODEL, "01", evolution=qm.Trotter(step=0.6))
    with pytest.warns(qm.QMEGSWarning, match="Trotter error|precision"):
        estimator = fitted(source, 1)
    with pytest.warns(qm.QMEGSWarning, match="Leave the step at None"):
        (found,) = estimator.observe(source, qml.X(0))
    assert -1 <= found.interval[0] < found.interval[1] <= 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("error::qmegs_pl.QMEGSWarning")
def test_exact_means_of_measured_steps_are_no_misfit(seed):
    from pyscf import gto, scf

    field = scf.RHF(gto.M(atom="He 0 0 0; H 0 0 0.9", charge=1, verbose=0)).run()
    dipole = field.mo_coeff.T @ field.mol.intor("int1e_r")[2] @ field.mo_coeff
    source = qm.HadamardTest(qm.MolecularHamiltonian.from_pyscf(field))
    (found,) = fitted(source, 1, seed, shots=None, precision=1e-3).observe(source, dipole.tolist())
    assert not found.flags and holds(found, 0.400027)


def test_a_constant_needs_no_shots():
    estimator = fitted(source := qm.HadamardTest(h2(), "1100"), 1)
    (found,) = estimator.observe(source, 3 * qml.I(0))
    assert (found.value, found.interval, found.bill.n_shots) == (3, (3, 3), 0)


@cache
def ground():
    return fitted(qm.HadamardTest(h2(), "1100"), 1)


def observed(device="qmegs.qubit", **options):
    source, estimator = qm.HadamardTest(h2(), "1100", device=device), deepcopy(ground())
    (found,) = estimator.observe(source, qml.Z(0), precision=0.1, **options)
    return found


def test_other_devices_and_executors_agree():
    with ThreadPoolExecutor(2) as pool:
        found = [observed(), observed("default.qubit"), observed(executor=pool, batch_size=9)]
    assert [each.value for each in found] == pytest.approx([found[0].value] * 3, abs=1e-6)
    assert holds(found[0], *exact(h2(), qml.Z(0), [-1.137]))


def test_a_vendor_runs_it(ionq):
    estimator = deepcopy(ground()).set_params(shots=100)
    source = qm.HadamardTest(h2(), "1100", device="ionq.simulator")
    with pytest.warns(qm.QMEGSWarning, match="With no gap stated"), pytest.raises(qm.BudgetError):
        estimator.observe(source, qml.Z(0), precision=0.25, budget=qm.Budget(n_shots=1))
    estimator.set_params(gap=1.0).fit(estimator.signal_)
    (found,) = estimator.observe(source, qml.Z(0), precision=0.25)
    assert holds(found, *exact(h2(), qml.Z(0), [-1.137]))


def test_a_failed_call_keeps_its_data_and_resumes(tmp_path, monkeypatch):
    whole, measure, calls = observed(), Experiment.measure, []

    def failing(self, batch):
        calls.append(batch.times.size)
        if len(calls) == 6:
            raise OSError("The link is down")
        return measure(self, batch)

    monkeypatch.setattr(Experiment, "measure", failing)
    with pytest.raises(qm.MeasurementError) as caught:
        observed(checkpoint=tmp_path / "run")
    assert sum(map(len, caught.value.signals.values())) == sum(calls[:5])
    assert observed(checkpoint=tmp_path / "run") == whole
    assert sum(calls) - calls[5] == sum(map(len, whole.signals.values()))
    with pytest.raises(ValueError, match="an observable's experiments"):
        qm.Signal.load(tmp_path / "run")


def test_a_released_checkpoint_resumes(tmp_path):
    path = tmp_path / "run"
    path.write_bytes((Path(__file__).parent / "samples/checkpoint-observable-v3.txt").read_bytes())
    stored = path.read_bytes()
    assert holds(observed(checkpoint=path), *exact(h2(), qml.Z(0), [-1.137]))
    assert path.read_bytes().startswith(stored) and path.read_bytes() != stored


def test_a_budget_holds_over_all_the_experiments():
    most = observed().bill.n_shots * 0.7
    with pytest.warns(qm.QMEGSWarning, match="stopped early.*budget"):
        assert 0 < observed(budget=qm.Budget(n_shots=most)).bill.n_shots <= most


def test_a_depth_caps_the_times():
    estimator = fitted(
        source := qm.HadamardTest(h2(), "1100"), 1, precision=None, depth=20, shots=50
    )
    (found,) = estimator.observe(source, qml.Z(0), precision=0.02)
    assert found.bill.t_max <= 20 and holds(found, *exact(h2(), qml.Z(0), [-1.137]))


@pytest.mark.parametrize(
    ("observable", "cause"),
    [
        (qml.Z(9), "wires"),
        (np.eye(4), "wrong size"),
        (1j * qml.Z(0), "Hermitian"),
        ("Z0", "observable"),
    ],
)
def test_a_bad_observable_is_refused(observable, cause):
    estimator = fitted(source := qm.HadamardTest(h2(), "1100"), 1)
    with pytest.raises((ValueError, TypeError), match=cause):
        estimator.observe(source, observable)


def test_a_source_without_a_hamiltonian_is_refused():
    estimator = fitted(spectrum := qm.Spectrum([0.5], [1.0]), 1)
    for source in (spectrum, qm.HadamardTest.from_unitary(qml.RZ(1.0, 0), "0")):
        with pytest.raises(TypeError, match=r"HadamardTest|black box"):
            estimator.observe(source, qml.Z(0))


def test_a_qiskit_observable_lines_up_with_a_matrix_as_printed():
    from qiskit.quantum_info import SparsePauliOp

    hamiltonian = SparsePauliOp(["ZI", "IX", "IZ"], [1.0, 0.5, 0.2])
    observable = SparsePauliOp("IZ")
    source = qm.HadamardTest(hamiltonian.to_matrix(), "11", evolution=qm.Exact())
    estimator = fitted(source, 1, precision=0.02, gap=0.5)
    (found,) = estimator.observe(source, observable, precision=0.2)
    # The right qubit lies against its field, and the left one would give -1.
    assert found.value == pytest.approx(-0.2 / np.hypot(0.5, 0.2), abs=0.2)
    numbered = qm.HadamardTest(hamiltonian, "11", evolution=qm.Exact())
    with pytest.warns(qm.QMEGSWarning, match="observable does not number its qubits"):
        estimator.dry_run(numbered, observable=observable.to_matrix(), precision=0.2)
