import numpy as np
import pennylane as qml
import pytest
from cells import crowded_peak
from oracles import chain, covers, cross_signal, dense, h2, ising

import qmegs_pl as qm
from qmegs_pl.signal import select

TOY = np.array([[1, 1, 1], [1, -1, 1], [1, 1, -1]]) / np.sqrt(3)


def test_the_authors_toy_case():
    fits = [
        qm.QFAMES().fit(cross_signal([0, 0, 0.1], TOY, 40, 100, 20, seed)) for seed in range(40)
    ]
    right = [each for each in fits if each.multiplicities_.tolist() == [2, 1]]
    hits = [covers(*pair) for each in right for pair in zip(each.peaks_, (0, 0.1), strict=True)]
    assert len(right) >= 37 and np.mean(hits) >= 0.88
    values = np.mean([each.singular_values_ for each in right], axis=0)
    np.testing.assert_allclose(values, [[4 / 3, 2 / 3, 0], [1, 0, 0]], atol=0.04)
    for each in right:
        counted = (each.singular_values_ > each.noise_floor_[:, None]).sum(axis=1)
        np.testing.assert_array_equal(counted, each.multiplicities_)


@pytest.mark.parametrize("shots", [1, 1000, None])
def test_complex_states_that_overlap(shots):
    rng = np.random.default_rng(1)
    states = rng.normal(size=(4, 10)).view(complex)
    states /= np.linalg.norm(states, axis=1)[:, None]
    signal = cross_signal([-1, -1, -1, 0.2, 0.9], states, 40, 1000 if shots == 1 else 60, shots, 0)
    fitted = qm.QFAMES().fit(signal)
    assert fitted.multiplicities_.tolist() == [3, 1, 1]
    assert fitted.eigenvalues_ == pytest.approx([-1, 0.2, 0.9], abs=0.01 if shots else 1e-9)


def test_states_that_reach_one_eigenvector_count_it_once():
    states = np.array([[0.8, 0.4, 0.2**0.5], [0.4, 0.2, -(0.8**0.5)]])
    counts = [
        qm.QFAMES().fit(cross_signal([0, 0, 1], states, 30, 60, 500, seed)).multiplicities_.tolist()
        for seed in range(30)
    ]
    assert counts.count([1, 1]) >= 27


@pytest.mark.parametrize("settings", [{"depth": 50, "shots": 5}, {"precision": 1e-3}])
def test_one_state_agrees_with_qmegs(settings):
    ours = qm.QFAMES(random_state=0, **settings).fit(qm.CrossHadamardTest(h2(2.0), ["1100"]))
    theirs = qm.QMEGS(random_state=0, **settings).fit(qm.HadamardTest(h2(2.0), "1100"))
    assert [peak.interval for peak in ours.peaks_] == [peak.interval for peak in theirs.peaks_]
    assert ours.multiplicities_.tolist() == [1, 1]
    assert ours.spectrum([-0.9, 0.3]) == pytest.approx(theirs.spectrum([-0.9, 0.3]))


@pytest.mark.parametrize("seed", range(4))
def test_a_pair_far_inside_one_peak_is_split(seed):
    states = np.array([[0.9, 0.3, 0.1**0.5], [0.3, -0.9, 0.1**0.5]])
    fitted = qm.QFAMES(2).fit(cross_signal([-0.5, -0.499, 0.5], states, 100, 100, 1000, seed))
    assert fitted.multiplicities_.tolist() == [1, 1]
    assert fitted.eigenvalues_ == pytest.approx([-0.5, -0.499], abs=2.5e-4)
    assert all(map(covers, fitted.peaks_, (-0.5, -0.499)))
    assert all(peak.errors["shots"] < 2.5e-4 and not peak.flags for peak in fitted.peaks_)


def test_a_third_level_that_two_states_cannot_part_from_a_pair_is_covered():
    levels = np.array([-0.5, -0.4975, -0.49, 0.5])
    states = np.array([[0.65, 0.65, 0.2, 0.115**0.5], [0.2, 0.2, -0.9, 0.11**0.5]])
    peaks = [
        peak
        for seed in range(10)
        for peak in qm.QFAMES(2).fit(cross_signal(levels, states, 100, 60, 300, seed)).peaks_
    ]
    assert sum(any(covers(peak, level) for level in levels) for peak in peaks) >= 19


MISSED = pytest.param(0.02, marks=pytest.mark.xfail(strict=True, reason="it misses the level at 0"))


@pytest.mark.filterwarnings("ignore:The peak at .* is wider than one")
@pytest.mark.parametrize("gap", [0.01, MISSED, 0.04])
def test_a_pair_that_the_states_see_alike_is_covered(gap):
    states = np.array([[0.6, 0.6, 0.28**0.5], [0.3, 0.3, -(0.82**0.5)]])
    peak = qm.QFAMES().fit(cross_signal([0, gap, 1], states, 50, 100, 100, 0)).peaks_[0]
    assert peak.multiplicity == 1
    assert covers(peak, 0) and covers(peak, gap)
    assert gap < 0.04 or "unresolved" in peak.flags


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
@pytest.mark.parametrize(("spread", "shots"), [(0.025, 10), (0.01, 100), (0.004, 3000)])
def test_three_levels_that_two_states_see_as_two_are_covered(spread, shots):
    cells = [crowded_peak(3, spread, shots, seed) for seed in range(6)]
    n_peaks, flagged, misses = np.sum(cells, axis=0)
    assert flagged <= 0.3 * n_peaks and misses <= 1


class TestMeasuredStep:
    @staticmethod
    def fitted(states):
        source = qm.CrossHadamardTest(chain(4), states)
        return qm.QFAMES(precision=1e-3, min_weight=0.15, random_state=0).fit(source)

    def test_a_triplet_that_each_step_splits_is_one_level(self, tmp_path):
        from pyscf import fci

        molecule = chain(4)
        triplet = fci.direct_spin1.kernel(molecule.one_body, molecule.two_body, 4, (3, 1))[0]
        fitted = self.fitted(["11101000", "11100100", "11010100"])
        peak = fitted.peaks_[0]
        assert np.unique(fitted.signal_.steps).size == 3
        assert peak.multiplicity == 3 and not peak.flags
        assert covers(peak, triplet + molecule.constant) and np.ptp(peak.interval) <= 2e-3
        fitted.signal_.save(tmp_path / "signal.csv")
        again = qm.QFAMES(min_weight=0.15).fit(qm.Signal.load(tmp_path / "signal.csv"))
        assert again.peaks_ == fitted.peaks_

    def test_it_takes_fewer_gates_than_a_bounded_step(self, monkeypatch):
        states = ["11110000", "11001100"]
        measured = self.fitted(states)
        monkeypatch.setattr(
            "qmegs_pl.sources.hadamard.cheapest", lambda problem, bias, *_: problem.stepping(bias)
        )
        bounded = self.fitted(states)
        assert measured.eigenvalues_ == pytest.approx(bounded.eigenvalues_, abs=1e-3)
        assert measured.bill_.two_qubit_total < bounded.bill_.two_qubit_total / 2


def test_a_splitting_too_small_to_see_is_bounded():
    (peak,) = qm.QFAMES().fit(cross_signal([0, 2e-3], np.eye(2), 20, 100, 10, 0)).peaks_
    assert peak.multiplicity == 2 and 2e-3 < peak.splitting < 0.03


def test_entries_that_no_states_could_give_are_a_misfit():
    signal = cross_signal([0.3, 1], [[0.5**0.5] * 2] * 2, 30, 100, None, 0)
    means = signal.means * np.where(signal.bras == signal.kets, 0.5, 0.9)
    wrong = qm.Signal(signal.times, signal.phases, 1000, means, bras=signal.bras, kets=signal.kets)
    with pytest.warns(qm.QMEGSWarning, match="misfit"):
        assert all("misfit" in peak.flags for peak in qm.QFAMES().fit(wrong).peaks_)


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
def test_noisier_cross_circuits_do_not_raise_a_rank():
    signal = cross_signal([0.3, 1], [[0.8, 0.6], [0.6, -0.8]], 30, 100, None, 0)
    fading = np.exp(-np.abs(signal.times) * np.where(signal.bras == signal.kets, 0.02, 0.025))
    ups = np.random.default_rng(0).binomial(4000, (1 + signal.means * fading) / 2)
    noisy = qm.Signal(
        signal.times, signal.phases, 4000, ups / 2000 - 1, bras=signal.bras, kets=signal.kets
    )
    assert qm.QFAMES(decay=True).fit(noisy).multiplicities_.tolist() == [1, 1]


@pytest.mark.parametrize("settings", [{"depth": 30, "shots": 10}, {"depth": 30, "shots": None}, {}])
def test_the_ising_doublet_through_circuits(settings):
    hamiltonian = ising(8, 0.2)
    source = qm.CrossHadamardTest(hamiltonian, ["0" * 8, "1" * 8])
    (peak,) = qm.QFAMES(random_state=0, **settings).fit(source).peaks_
    assert peak.multiplicity == 2
    assert all(covers(peak, level) for level in np.linalg.eigvalsh(dense(hamiltonian))[:2])


def test_a_triplet_through_circuits():
    source = qm.CrossHadamardTest(h2(), ["1010", "0101", "1001"])
    fitted = qm.QFAMES(random_state=0).fit(source)
    assert fitted.multiplicities_.tolist() == [3, 1] and "≥ 3" in fitted.summary()
    assert all(map(covers, fitted.peaks_, (-0.532479, -0.169901)))
    assert qm.QFAMES(which="lowest").fit(fitted.signal_).multiplicities_.tolist() == [3]


def test_a_count_that_is_too_high_gives_a_filler():
    source = qm.CrossHadamardTest(qml.Z(0) @ qml.Z(1), ["01", "10"])
    with pytest.warns(qm.QMEGSWarning, match="cannot be told from noise"):
        fitted = qm.QFAMES(2, depth=20, random_state=0).fit(source)
    assert sorted(fitted.multiplicities_) == [0, 2] and fitted.singular_values_.shape == (2, 2)


def overlapping(seed, n_states, n_levels):
    states = np.random.default_rng(seed).normal(size=(n_states, 2 * n_levels)).view(complex)
    return states / np.linalg.norm(states, axis=1)[:, None]


@pytest.mark.parametrize("shots", [1000, None])
def test_many_states_at_few_times(shots):
    signal = cross_signal([-1, -1, 0, 0.7, 0.7, 0.7], overlapping(0, 8, 6), 10, 30, shots, 0)
    assert qm.QFAMES().fit(signal).multiplicities_.tolist() == [2, 1, 3]


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
def test_a_noisy_preparation_does_not_raise_a_rank():
    def dim(op, **_):
        qml.DepolarizingChannel(0.005, op.wires[1])

    model = qml.NoiseModel({qml.noise.op_in([qml.CNOT, qml.IsingZZ]): dim})
    device = qml.add_noise(qml.device("default.mixed", wires=3, seed=0), model)
    source = qm.CrossHadamardTest(qml.Z(0), [qml.RY(1.2, 0), qml.RY(1.8, 0)], device=device)
    fitted = qm.QFAMES(depth=8, n_samples=15, shots=10**5, random_state=0)
    assert fitted.fit(source).multiplicities_.tolist() == [1, 1]
    assert (fitted.singular_values_[:, 1] > 1e-3).all()


def test_a_missing_pair_is_refused():
    signal = cross_signal([-1, 0], overlapping(0, 2, 2), 10, 30, 100, 0)
    own = signal.bras == signal.kets
    columns = (each[own] for each in (signal.times, signal.phases, signal.shots, signal.means))
    with pytest.raises(ValueError, match="between the states 0 and 1"):
        qm.QFAMES().fit(qm.Signal(*columns, bras=signal.bras[own], kets=signal.kets[own]))


def test_each_pair_may_have_times_of_its_own():
    parts = [cross_signal([-1, 0, 0.7], overlapping(0, 2, 3), 10, 60, 1000, k) for k in range(3)]
    rows = [select(each, each.bras + each.kets == k) for k, each in enumerate(parts)]
    fitted = qm.QFAMES().fit(rows[0] + rows[1] + rows[2])
    assert fitted.multiplicities_.tolist() == [1, 1, 1] and not fitted.warnings_


@pytest.mark.filterwarnings("ignore:The precision of")
@pytest.mark.parametrize("seed", [4, 9, 10])
def test_a_capped_run_takes_the_shots_of_a_close_pair_to_the_precision(seed):
    source = qm.CrossHadamardTest(ising(4, 0.3), ["0000", "1111"])
    fitted = qm.QFAMES(precision=1e-3, depth=10, random_state=seed).fit(source)
    assert fitted.eigenvalues_ == pytest.approx([-4.09296, -4.08806], abs=1e-3)
    assert all(peak.errors["shots"] < 1e-3 and not peak.flags for peak in fitted.peaks_)
    (warning,) = fitted.warnings_
    assert "close levels may be seen as one" in warning


def test_states_are_numbered_from_zero():
    with pytest.raises(ValueError, match="numbered from 0"):
        qm.QFAMES().fit(qm.Signal([1, 2], [0, 0], 1, [1, 1], bras=[1, 2], kets=[1, 2]))
