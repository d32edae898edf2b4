"""Noise on the system's qubits gives each level a rate, a phase and a shift of its own."""

import numpy as np
import pennylane as qml
import pytest
from noisy_systems import CHANNELS, Lindblad, noisy_system, noisy_tally
from oracles import covers
from scipy.stats import binom

import qmegs_pl as qm
from qmegs_pl.inference.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")

RING = Lindblad(qm.models.ising(3, 1.0), "000", 0.01)


def test_the_fast_noisy_circuits_are_those_of_default_mixed():
    source, _, _ = noisy_system("chain", "amplitude damping")
    for time in (0.55, -0.55):
        tape = source.tapes.hardware(time, np.pi / 2)
        noisy = [
            each
            for gate in tape.operations
            for each in (gate, *(qml.AmplitudeDamping(1e-4, wire) for wire in gate.wires))
        ]
        (mean,) = qml.execute([tape.copy(operations=noisy)], qml.device("default.mixed"))
        assert source.expectation(time).imag == pytest.approx(mean, abs=1e-10)


@pytest.mark.parametrize("channel", CHANNELS)
def test_intervals_hold_with_a_channel_on_every_gate(channel):
    n_peaks, flagged, misses, _ = noisy_tally("chain", channel, "fixed depth, gap", range(4))
    assert flagged <= 0.3 * n_peaks and misses <= binom.isf(0.01, n_peaks, 0.05)


def test_each_levels_phase_and_rate_are_fitted():
    settings = {"depth": 100, "n_samples": 200, "shots": 100_000, "gap": 0.5}
    fitted = qm.QMEGS(2, decay=True, random_state=0, **settings).fit(RING)
    # One phase for both would put them 1.5e-3 and more away.
    np.testing.assert_allclose(fitted.eigenvalues_, RING.levels[:2], atol=4e-4)
    assert all(map(covers, fitted.peaks_, RING.levels))
    assert not any(peak.flags for peak in fitted.peaks_)
    # The true shift, which the fit cannot see, is more than the shots' part.
    shift = np.abs(RING.poles.imag + RING.levels[0]).min()
    assert fitted.peaks_[0].errors["shots"] < shift < fitted.peaks_[0].errors["noise"]


def test_a_run_stops_buying_shots_once_the_noise_is_the_larger_part():
    budget = qm.Budget(n_shots=1e11)
    estimator = qm.QMEGS(2, precision=1e-5, gap=0.5, decay=True, random_state=0)
    fitted = estimator.fit(RING, budget=budget)
    assert all(map(covers, fitted.peaks_, RING.levels))
    assert all(peak.errors["shots"] > peak.errors["noise"] / 3 for peak in fitted.peaks_)
    assert "whatever the shots" in fitted.warnings_[0]


def test_a_fine_precision_does_not_survey_past_the_decay():
    source = qm.Spectrum([-0.5, 0.3], [0.55, 0.45], decay_rate=0.075)
    for seed in range(3):
        fitted = qm.QMEGS(2, precision=1e-4, decay=True, random_state=seed).fit(source)
        assert all(map(covers, fitted.peaks_, source.eigenvalues))
        assert not any(peak.flags for peak in fitted.peaks_)
        assert np.abs(fitted.signal_.times[fitted.signal_.rounds == 0]).max() < 1 / 0.075


def relaxing(fields, bits):
    """A Heisenberg chain that relaxes into all zeros, an eigenstate whose line never decays."""
    chain = qml.spin.heisenberg("chain", [len(bits)], coupling=[0.25] * 3)
    hamiltonian = chain + qml.dot(np.divide(fields, 2), [*map(qml.Z, range(len(bits)))])
    return Lindblad(hamiltonian, bits, 0.02, backwards=False, relaxes=True)


def unflagged_hits(source, seeds, **settings):
    fits = (qm.QMEGS(decay=True, random_state=seed, **settings).fit(source) for seed in seeds)
    levels = source.levels[source.weights > 1e-9]
    peaks = [peak for fitted in fits for peak in fitted.peaks_ if not peak.flags]
    return [any(covers(peak, level) for level in levels) for peak in peaks]


def test_a_line_that_does_not_decay_hides_no_damping():
    source = relaxing([0.3, -0.2, 0.5], "010")
    hits = unflagged_hits(source, range(3), depth=50, n_samples=200, shots=1000)
    assert len(hits) >= 4 and all(hits)


@pytest.mark.xfail(strict=True, reason="A line within the rate of a level takes its place.")
def test_the_line_of_the_relaxed_state_is_not_reported_beside_a_level():
    assert all(unflagged_hits(relaxing([0.3, -0.2], "01"), [0], precision=3e-3))


def test_weights_that_underflow_leave_the_rate_finite():
    model = Model(np.zeros(1), np.full(1, 1e-200), {"rate": 0.1}, np.zeros((2, 1)))
    assert model.rate == pytest.approx(0.1)
