import pickle
import re
import runpy
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pennylane as qml
import pytest
import scipy.linalg
from oracles import dense, h2, ising, paper_case, random_state
from sklearn.base import clone

import qmegs_pl as qm
from qmegs_pl.baselines import ESPRIT, MMQCELS, QPE


@pytest.mark.parametrize(("method", "bound"), [(MMQCELS, 1.0), (ESPRIT, 0.3)])
def test_hadamard_baselines_find_the_papers_pair(method, bound):
    for seed in range(4):
        levels, weights = paper_case(seed)
        fitted = method(2, depth=3200, random_state=seed).fit(qm.Spectrum(levels, weights))
        assert np.abs(fitted.eigenvalues_ - levels[:2]).max() * 3200 < bound
    assert fitted.cost_.t_max <= 3200
    np.testing.assert_allclose(method(2).fit_transform(fitted.signal_), fitted.eigenvalues_)


def test_each_method_counts_its_cost():
    source = qm.Spectrum([0.3], [1.0])
    assert ESPRIT(depth=100).fit(source).cost_.t_total == 100 * 101
    assert MMQCELS(depth=800).fit(source).cost_.n_shots == 2 * (1000 + 3 * 500)
    assert QPE(depth=100).fit(source).cost_.t_total == 15 * 100


@pytest.mark.parametrize("method", [MMQCELS, ESPRIT, QPE])
def test_baselines_take_any_source_in_its_own_units(method):
    hamiltonian = h2() - 75 * qml.I(0)
    estimator = method(depth=200, random_state=0)
    found = estimator.fit_transform(qm.HadamardTest(hamiltonian, "1100"))
    tolerance = 0.2 if method is QPE else 2e-3
    assert found == pytest.approx(np.linalg.eigvalsh(dense(hamiltonian))[:1], abs=tolerance)
    assert pickle.loads(pickle.dumps(estimator)).cost_ == estimator.cost_
    box = qm.HadamardTest.from_unitary(qml.RZ(5.0, 0), "0")
    assert clone(estimator).fit_transform(box) == pytest.approx([2.5], abs=tolerance)
    with pytest.raises(ValueError, match="depth"):
        method().fit(box)


@pytest.mark.parametrize("n", [40, 1200])
@pytest.mark.parametrize("start", [0, 0.5, 1, 7])
def test_esprit_is_exact_on_exact_data_with_the_right_sign(n, start):
    times = 0.5 * (start + np.arange(n))
    values = np.exp(-1j * np.outer(times, [-0.7, 2.9])) @ [0.6, 0.4]
    np.testing.assert_allclose(
        ESPRIT(2, shots=None).fit_transform(times, values), [-0.7, 2.9], atol=1e-7
    )


def test_esprit_refuses_uneven_times():
    with pytest.raises(ValueError, match="evenly spaced"):
        ESPRIT().fit([0, 1, 2.5, 3], np.ones(4))


def test_qpe_has_the_distribution_of_the_real_circuit():
    matrix, state = (
        dense(0.7 * qml.X(0) + 0.4 * qml.Z(0) @ qml.Y(1) + 0.2 * qml.Z(1)),
        random_state(4),
    )

    @qml.qnode(qml.device("default.qubit"))
    def circuit():
        qml.StatePrep(state, [0, 1])
        unitary = qml.QubitUnitary(scipy.linalg.expm(1j * matrix), [0, 1])
        qml.QuantumPhaseEstimation(unitary, estimation_wires=range(2, 7))
        return qml.probs(range(2, 7))

    source = qm.HadamardTest(matrix, state, evolution=qm.Exact())
    fitted = QPE(depth=16, window=(-np.pi, np.pi), n_samples=1).fit(source)
    np.testing.assert_allclose(fitted.probabilities_, np.fft.fftshift(circuit()), atol=1e-9)
    np.testing.assert_allclose(fitted.energies_, 2 * np.pi * np.arange(-16, 16) / 32, atol=1e-12)


def test_the_ising_chain_has_the_free_fermion_ground_energy_and_the_stated_gap():
    levels = np.linalg.eigvalsh(dense(qm.models.ising()))
    momenta = np.pi * (2 * np.arange(8) + 1) / 8
    assert levels[0] == pytest.approx(-np.sqrt(17 - 8 * np.cos(momenta)).sum())
    assert (levels[1] - levels[0]) / -levels[0] == pytest.approx(0.1846, abs=1e-4)
    reference = qml.spin.transverse_ising("chain", [5], coupling=1, h=0.3, boundary_condition=True)
    np.testing.assert_allclose(dense(qm.models.ising(5, 0.3)), dense(reference), atol=1e-12)


def test_the_hubbard_chain_and_its_sectors():
    dimer = np.linalg.eigvalsh(qm.models.hubbard(2, 1.5, 10, particles=(1, 1)).toarray())
    np.testing.assert_allclose(dimer, [-np.sqrt(34), -5, 5, np.sqrt(34)])
    sectors = [qm.models.hubbard(3, particles=n).toarray() for n in range(7)]
    levels = np.sort(np.concatenate([np.linalg.eigvalsh(sector) for sector in sectors]))
    np.testing.assert_allclose(levels, np.linalg.eigvalsh(dense(qm.models.hubbard(3))), atol=1e-10)
    with pytest.raises(ValueError, match="no sector"):
        qm.models.hubbard(2, particles=5)


def test_the_random_model_has_its_norm_and_gap():
    levels = np.linalg.eigvalsh(qm.models.random_hamiltonian(random_state=0))
    assert (levels.size, np.abs(levels).max(), levels[1] - levels[0]) == pytest.approx(
        (20, 1, 1e-3)
    )


@pytest.mark.parametrize("dense_limit", [2048, 0])
@pytest.mark.parametrize(
    "hamiltonian", [ising(5), qm.models.random_hamiltonian(20, 0.1, random_state=1)]
)
def test_states_have_the_prescribed_overlaps(monkeypatch, hamiltonian, dense_limit):
    monkeypatch.setattr(qm.models, "_DENSE", dense_limit)
    state = qm.models.state_with_overlaps(hamiltonian, [0.5, 0.3], random_state=0)
    vectors = np.linalg.eigh(
        hamiltonian if isinstance(hamiltonian, np.ndarray) else dense(hamiltonian)
    )[1]
    weights = np.abs(state @ vectors.conj()) ** 2
    assert (*weights[:2], weights.sum()) == pytest.approx((0.5, 0.3, 1))


def test_the_quick_reproduction_draws_its_figures_and_ranks_the_methods(
    tmp_path, monkeypatch, capsys
):
    script = Path(__file__).parents[1] / "benchmarks" / "reproduce.py"
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--out", str(tmp_path)])
    monkeypatch.syspath_prepend(script.parent)
    with matplotlib.rc_context():
        runpy.run_path(str(script), run_name="__main__")
    output = capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == 4
    ising_part = output.partition("Ising")[2]
    assert float(re.search(r"Trotter circuits.*T_max +([\d.]+)", ising_part)[1]) < 0.5
    assert int(re.search(r"QPE needs (\d+)", ising_part)[1]) > 5
