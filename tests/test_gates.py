"""A run to a precision spends few gates, measures its own Trotter shift, and fits its limits."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from oracles import covers, dense, h2

import qmegs_pl as qm
from qmegs_pl.cli import main
from qmegs_pl.execution.experiment import Experiment
from qmegs_pl.sources.outlook import Outlook

pytestmark = pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")

SAMPLES = Path(__file__).parent / "samples"
PRECISION = 1.6e-3


@cache
def h4():
    from pyscf import fci, gto, scf

    field = scf.RHF(gto.M(atom=[("H", (0, 0, z)) for z in range(4)], verbose=0)).run()
    return qm.MolecularHamiltonian.from_pyscf(field), fci.FCI(field).kernel()[0]


def fit(source, seed=0, **options):
    return qm.QMEGS(precision=PRECISION, random_state=seed).fit(source, **options)


def within_precision(peak):
    return sum(peak.errors.values()) <= PRECISION


def test_a_molecules_shift_is_measured_and_removed():
    molecule, exact = h4()
    source = qm.HadamardTest(molecule)
    fits = [fit(source, seed) for seed in range(4)]
    assert all(covers(f.peaks_[0], exact) and within_precision(f.peaks_[0]) for f in fits)
    signal = fits[0].signal_
    assert np.unique(signal.steps).size >= 3 and "measured at steps" in fits[0].summary()
    alone = qm.HadamardTest(molecule, evolution=qm.Trotter(2, signal.step))
    assert abs(qm.QMEGS(1, depth=50, shots=None).fit_transform(alone)[0] - exact) > 2 * PRECISION
    forecast = qm.QMEGS(precision=PRECISION, random_state=0).dry_run(source)
    assert 0.5 < forecast.two_qubit_total / np.median([f.bill_.two_qubit_total for f in fits]) < 2
    assert f"{fits[0].bill_.two_qubit_total:,}" in fits[0].summary()


@pytest.mark.parametrize("suffix", [".json", ".csv"])
def test_a_signal_of_several_steps_is_stored_and_fitted_again(suffix, tmp_path):
    fitted = fit(qm.HadamardTest(h4()[0]))
    fitted.signal_.save(tmp_path / f"signal{suffix}")
    loaded = qm.Signal.load(tmp_path / f"signal{suffix}")
    assert loaded == fitted.signal_
    assert qm.QMEGS().fit(loaded).peaks_ == fitted.peaks_
    assert fitted.transform(qm.HadamardTest(h4()[0])) == pytest.approx([h4()[1]], abs=PRECISION)


def test_the_stored_sample_of_several_steps_resumes(tmp_path, monkeypatch):
    path, measure, rows = tmp_path / "run", Experiment.measure, []
    path.write_bytes((SAMPLES / "checkpoint-steps-v2.txt").read_bytes())
    stored = qm.Signal.load(path)
    monkeypatch.setattr(
        Experiment, "measure", lambda self, b: rows.append(b.times.size) or measure(self, b)
    )
    source = qm.HadamardTest(weak_chain(), "0000", evolution=qm.Trotter())
    fitted = qm.QMEGS(1, precision=1e-4, random_state=0).fit(source, checkpoint=path)
    assert sum(rows) == len(fitted.signal_) - len(stored) > 0
    assert set(stored.steps) <= set(fitted.signal_.steps) and len(set(stored.steps)) == 3
    assert covers(fitted.peaks_[0], np.linalg.eigvalsh(dense(weak_chain()))[0])


def weak_chain():
    bonds = [qml.X(k) @ qml.X(k + 1) for k in range(3)] + [qml.Y(1) @ qml.Y(2)]
    return qml.dot([-1.0] * 4 + [0.05, 0.05, 0.05, 0.5], [*map(qml.Z, range(4)), *bonds])


def h4_at_a_step_too_long(factor, monkeypatch):
    limit = Outlook.step_limit
    monkeypatch.setattr(Outlook, "step_limit", lambda self, split: factor * limit(self, False))
    monkeypatch.setattr("qmegs_pl.sources.formulas.MOST_SHIFT", np.inf)
    monkeypatch.setattr("qmegs_pl.sources.formulas._REMAINDER", np.inf)
    return qm.QMEGS(1, precision=PRECISION, random_state=0).fit(qm.HadamardTest(h4()[0]))


@pytest.mark.parametrize("factor", [1.5, 3.0])
def test_a_step_that_folds_is_noticed_and_shortened(factor, monkeypatch):
    fitted = h4_at_a_step_too_long(factor, monkeypatch)
    assert fitted.signal_.steps.min() < fitted.signal_.steps.max() / 2.5
    assert covers(fitted.peaks_[0], h4()[1]) and within_precision(fitted.peaks_[0])


def test_a_step_that_scrambles_the_signal_is_shortened_too(monkeypatch):
    fitted = h4_at_a_step_too_long(8.0, monkeypatch)
    assert fitted.signal_.steps.min() < fitted.signal_.steps.max() / 8
    assert covers(fitted.peaks_[0], h4()[1]) and within_precision(fitted.peaks_[0])


def test_the_order_is_chosen_only_where_the_user_left_it_open():
    hamiltonian = qml.Z(0) @ qml.Z(1) + 0.6 * qml.X(0) + 0.6 * qml.X(1)
    chosen, given = (
        qm.QMEGS(2, precision=1e-3, random_state=0).fit(
            qm.HadamardTest(hamiltonian, "01", evolution=evolution)
        )
        for evolution in (None, qm.Trotter(2))
    )
    assert (chosen.signal_.bias_order, given.signal_.bias_order) == (4, 2)
    assert all(map(covers, chosen.peaks_ + given.peaks_, 2 * [-(2.44**0.5), -1]))


def test_a_loose_bound_at_a_given_step_does_not_drive_the_run_deeper():
    molecule, exact = h4()
    loose, none = (
        qm.QMEGS(1, precision=PRECISION, random_state=0).fit(qm.HadamardTest(molecule, evolution=e))
        for e in (qm.Trotter(2, 0.6), qm.Exact())
    )
    assert loose.signal_.bias > PRECISION and covers(loose.peaks_[0], exact)
    assert not loose.signal_.steps.any() and "simulation of one step" in loose.summary()
    assert loose.cost_.t_max < 1.5 * none.cost_.t_max


@pytest.mark.parametrize("apart", [1.5, 6, 40, 300])
def test_the_cheap_guard_still_finds_a_partner_of_a_fifth(apart):
    levels = [-1, -1 + apart * PRECISION]
    for seed in range(4):
        peaks = fit(qm.Spectrum(levels, [0.79, 0.2]), seed).peaks_
        assert all(any(covers(peak, level) for peak in peaks) for level in levels)


def test_a_lone_heavy_level_costs_little_time_and_few_circuits():
    costs = [fit(qm.Spectrum([-1.137, 0.48], [0.987, 0.013]), seed).cost_ for seed in range(9)]
    assert np.median([cost.t_total for cost in costs]) * PRECISION < 300
    assert np.median([cost.n_circuits for cost in costs]) <= 200


def test_a_limit_on_gates_caps_the_depth_and_shots_make_up_the_rest():
    molecule, exact = h4()
    fitted = qm.QMEGS(precision=PRECISION, gap=0.5, random_state=0)
    fitted.fit(qm.HadamardTest(molecule), budget=qm.Budget(two_qubit_max=30_000, n_shots=1e7))
    assert 25_000 < fitted.bill_.two_qubit_max <= 30_000
    assert covers(fitted.peaks_[0], exact) and within_precision(fitted.peaks_[0])


def test_the_bill_of_several_steps_is_what_the_device_received():
    received = []

    @qml.transform
    def record(tape):
        pairs = sum(len(op.wires) == 2 for op in tape.operations)
        received.append((pairs, tape.shots.total_shots))
        return [tape], lambda results: results[0]

    device = record(qml.device("lightning.qubit", seed=0))
    source = qm.HadamardTest(weak_chain(), "0000", device=device, evolution=qm.Trotter())
    fitted = qm.QMEGS(1, precision=1e-3, depth=10, n_samples=8, random_state=0).fit(source)
    assert fitted.signal_.steps.any()
    assert fitted.bill_.two_qubit_max == max(pairs for pairs, _ in received)
    assert fitted.bill_.two_qubit_total == sum(pairs * shots for pairs, shots in received)


@pytest.mark.parametrize("vendor", ["ionq", "ibm"])
def test_stretched_h2_gives_both_levels_in_one_call_on_a_vendor(vendor, ionq):
    device = qml.device("ionq.qpu", wires=5, backend="forte-1")
    if vendor == "ibm":
        from qiskit_ibm_runtime.fake_provider import FakeManilaV2

        device = qml.device("qiskit.remote", wires=5, backend=FakeManilaV2(), seed_simulator=1)
    energies, vectors = np.linalg.eigh(dense(h2(2.0)))
    exact = energies[np.abs(vectors[0b1100]) > 0.1]
    fitted = qm.QMEGS(2, precision=PRECISION, shots=100, decay=True, random_state=0)
    fitted.fit(qm.HadamardTest(h2(2.0), "1100", device=device), progress=False)
    assert all(map(covers, fitted.peaks_, exact)) and all(map(within_precision, fitted.peaks_))
    assert fitted.bill_.n_circuits <= 200 and fitted.bill_.two_qubit_max <= 2


def test_the_command_takes_a_limit_on_gates(tmp_path, capsys):
    (path := tmp_path / "h.txt").write_text("Z0 Z1 + 0.6 X0 + 0.6 X1")
    command = ["run", str(path), "--state", "01", "-k", "2", "--seed", "0", "--max-gates", "900"]
    for more in ([], ["--dry-run"]):
        assert main([*command, "--precision", "3e-3", *more]) == 0
        gates = capsys.readouterr().out.partition("two-qubit gates: ")[2].split()[0]
        assert 800 < int(gates) <= 900


def test_close_levels_are_not_paired_with_their_neighbours_at_another_step(monkeypatch):
    monkeypatch.setattr("qmegs_pl.sources.formulas._RICH", 1.0)
    chain = qm.models.ising(4, 0.4)
    levels = np.linalg.eigvalsh(dense(chain))
    source = qm.HadamardTest(chain, "0000", evolution=qm.Trotter())
    for seed in range(2):
        fitted = qm.QMEGS(precision=1e-2, random_state=seed).fit(source)
        assert fitted.signal_.steps.any()
        assert all(any(covers(peak, level) for peak in fitted.peaks_) for level in levels[:2])


def test_several_steps_run_on_an_executor_and_are_not_extrapolated_twice():
    source = qm.HadamardTest(weak_chain(), "0000", evolution=qm.Trotter())
    estimator = qm.QMEGS(1, precision=1e-4, random_state=0)
    alone = estimator.fit(source).peaks_
    with ThreadPoolExecutor(2) as executor:
        assert estimator.fit(source, executor=executor).peaks_ == alone
    with pytest.raises(ValueError, match="extrapolated already"):
        qm.extrapolate(estimator, estimator)


def test_the_ripple_of_the_last_step_raises_no_flag_on_exact_means():
    hamiltonian = qml.Z(0) @ qml.Z(1) + 0.6 * qml.X(0) + 0.6 * qml.X(1)
    energies, vectors = np.linalg.eigh(dense(hamiltonian))
    for state in (vectors[:, 0], "01"):
        source = qm.HadamardTest(hamiltonian, state, evolution=qm.Trotter(2, 0.02))
        fitted = qm.QMEGS(depth=50, shots=None, random_state=0).fit(source)
        assert covers(fitted.peaks_[0], energies[0])
        assert not any(peak.flags for peak in fitted.peaks_)
