"""Physical spectra, crossed with the ways to measure them. A cell is one spectrum in one way."""

import warnings
from dataclasses import replace
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import oracles
import pennylane as qml
from scipy.stats import binom

import qmegs_pl as qm

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


def lines(matrix, state):
    """The distinct levels on which a state has weight."""
    levels, vectors = np.linalg.eigh(matrix)
    _, first, index = np.unique(levels.round(9), return_index=True, return_inverse=True)
    weights = np.bincount(index, np.abs(state @ vectors.conj()) ** 2)
    return levels[first][weights > 1e-10], weights[weights > 1e-10]


def chain(factors, sites=8):
    """The sum of a product of one-site operators over every place in an open chain."""
    block, n = reduce(np.kron, factors), len(factors)
    places = range(sites - n + 1)
    return sum(np.kron(np.kron(np.eye(2**k), block), np.eye(2 ** (sites - n - k))) for k in places)


def ising(field, state, sites=8):
    vector = np.full(2**sites, 2 ** (-sites / 2)) if state == "+" else np.eye(2**sites)[0]
    return lines(-chain([Z, Z], sites) - field * chain([X], sites), vector)


def hubbard(repulsion=4.0):
    """Four sites at a repulsion U and half filling, from the Néel state. Spins are interleaved."""
    hops = chain([X, Z, X]) + chain([Y, Z, Y])
    spins = 1 - 2 * (np.arange(256)[:, None] >> np.arange(8) & 1)
    onsite = np.diag((spins[:, ::2] * spins[:, 1::2]).sum(axis=1))
    return lines(-hops / 2 + repulsion / 4 * onsite, np.eye(256)[0b10011001])


def from_hartree_fock(one_body, two_body, constant=0.0):
    """The lines of four electrons in four orbitals, of which the first two are filled."""
    from pyscf import fci

    order, matrix = fci.direct_spin1.pspace(one_body, two_body, 4, (2, 2), np=36)
    return lines(matrix + constant * np.eye(36), 1.0 * (order == 0))


def hydrogen(angstrom):
    """The H4 chain in STO-3G."""
    molecule = oracles.chain(4, angstrom)
    return from_hartree_fock(molecule.one_body, molecule.two_body, molecule.constant)


@cache
def hydrogen_circuits(angstrom):
    """Its Hadamard test, and its ground energy."""
    return qm.HadamardTest(oracles.chain(4, angstrom)), hydrogen(angstrom)[0][0]


def hubbard_orbitals():
    """Four sites at U = 4 and half filling, from the Hartree-Fock state."""
    energies, orbitals = np.linalg.eigh(-np.eye(4, k=1) - np.eye(4, k=-1))
    return from_hartree_fock(np.diag(energies), 4 * np.einsum("ip,iq,ir,is->pqrs", *[orbitals] * 4))


def heaviest(spectrum):
    """The levels that noise could show as the heaviest, and the gap that holds for them all."""
    levels, weights = spectrum
    leading = levels[weights > 2 / 3 * weights.max()]
    return leading, np.sort(np.abs(levels - leading[:, None]))[:, 1].min()


SPECTRA = {
    "gapped": cache(lambda: ising(0.6, "0", sites=2)),
    "Ising": cache(lambda: ising(1.0, "+")),
    "quench": cache(lambda: ising(1.0, "0")),
    "XXZ": cache(
        lambda: lines(chain([X, X]) + chain([Y, Y]) + chain([Z, Z]) / 2, np.eye(256)[0b01010101])
    ),
    "Hubbard": cache(hubbard),
    "doublet": cache(lambda: ising(0.5, "0")),
}


class Device:
    """Runs a spectrum both ways in time, with the faults of hardware."""

    def __init__(self, spectrum, rate=0.0, gauss=0.0, readout=0.0, phase=0.0, detuning=0.0):
        self.spectrum, self.window = qm.Spectrum(*spectrum), qm.Spectrum(*spectrum).window
        self.exponent = np.array([-(gauss**2), 1j * detuning - rate, 1j * phase])
        self.readout = readout

    def measure(self, times, *, shots=1, random_state=None):
        values = self.spectrum.expectation(times) * np.exp(np.polyval(self.exponent, abs(times)))
        # A 1 is misread more often than a 0.
        means = (1 - 3 * self.readout) * values.view(float) + self.readout
        zeros = np.random.default_rng(random_state).binomial(shots, np.clip((1 + means) / 2, 0, 1))
        return qm.Signal.from_complex(
            times, (2 * zeros / shots - 1).view(complex), shots, backwards=True
        )


class Charged(qm.Spectrum):
    """A spectrum that is scheduled as a device with a fee for each circuit is."""

    def _experiment(self, tolerance, at_most_default=False):
        experiment = super()._experiment(tolerance, at_most_default)
        experiment.circuit_fee = experiment.reverses = True
        experiment.ideal = False
        return experiment


def charged(n=None, **settings):
    return lambda spectrum, seed: qm.QMEGS(n, random_state=seed, **settings).fit(Charged(*spectrum))


def mode(n=None, **settings):
    return lambda spectrum, seed: qm.QMEGS(n, random_state=seed, **settings).fit(
        qm.Spectrum(*spectrum), progress=False
    )


def faulty(decay=True, **faults):
    estimator = qm.QMEGS(depth=50, n_samples=100, shots=100, decay=decay)
    return lambda spectrum, seed: estimator.set_params(random_state=seed).fit(
        Device(spectrum, **faults), progress=False
    )


def design(times, shots, real=False, decay=False, **faults):
    """Data from elsewhere. Its times are in units that put every level inside (-π, π)."""

    def fit(spectrum, seed):
        (levels, weights), rng = spectrum, np.random.default_rng([seed, 1])
        unit = 2.9 / np.ptp(levels)
        at = times(rng) * unit
        # X alone cannot tell E from -E, so the levels are known to lie to one side of 0.
        window = (levels[0] - 0.1 / unit, levels[-1] + 0.1 / unit)
        shift = window[0] if real else 0.0
        device = Device((levels - shift, weights), **faults)
        values = device.measure(at, shots=shots, random_state=rng).means.view(complex)
        estimator = qm.QMEGS(shots=shots, decay=decay, window=np.subtract(window, shift))
        estimator.fit(at, values.real if real else values).shift = shift
        return estimator

    return fit


WAYS = {
    "Gaussian": mode(depth=100, n_samples=500, shots=4),
    "few times": mode(depth=40, n_samples=50, shots=200),
    "Algorithm 2": mode(2, depth=100, shots=4, refine=False),
    "adaptive": mode(3, depth=20, schedule="adaptive"),
    "precision": mode(precision=2e-3, min_weight=0.15),
    "precision, counted": mode(1, precision=1e-3),
    "capped": mode(1, precision=1e-3, depth=20),
    "few circuits": charged(precision=2e-3, min_weight=0.15),
    "few circuits, counted": charged(1, precision=1e-3, decay=True),
    "even": design(lambda rng: np.arange(1.0, 201), 100),
    "doubling": design(lambda rng: 2.0 ** np.arange(10), 1000),
    "one-sided": design(lambda rng: rng.uniform(0, 200, 100), 100),
    "X only": design(lambda rng: np.arange(1.0, 201), 400, real=True),
    "one-sided, phase": design(lambda rng: rng.uniform(0, 200, 100), 100, decay=True, phase=0.05),
    "damping": faulty(rate=0.02),
    "Gaussian damping": faulty(gauss=0.025),
    "readout": faulty(readout=0.03),
    "detuning": faulty(decay=False, phase=0.1, detuning=0.03),
    "all, undeclared": faulty(decay=False, rate=0.02, readout=0.03, phase=0.1, detuning=0.03),
}


class Tally(NamedTuple):
    """Of the reported peaks: how many, the flagged ones, and the unflagged ones that miss."""

    peaks: int
    flagged: int
    misses: int
    #: The median over unflagged peaks of the shots' part, and of the whole half-width, in units of
    #: the Cramér-Rao half-width for ideal hardware.
    shots: float
    whole: float


def cramer_rao(signal, levels, weights, energy):
    """The 95% half-width for one level, were the others known."""
    angles = np.outer(signal.times, levels) + signal.phases[:, None]
    k, variances = np.abs(levels - energy).argmin(), 1 - (np.cos(angles) @ weights) ** 2
    slopes = weights[k] * signal.times * np.sin(angles[:, k])
    return 1.96 / np.sqrt(signal.shots @ (slopes**2 / np.maximum(variances, 1e-12)))


def hits(peak, levels, weights):
    """Whether the interval holds levels of at least a third of the peak's weight."""
    inside = (peak.interval[0] <= levels) & (levels <= peak.interval[1])
    return bool(weights[inside].sum() >= peak.weight / 3)


def tally(spectrum, way, seeds):
    """Fit a spectrum in one way with each seed, and count the outcomes."""
    levels, weights = spectrum
    flagged = 0
    outcomes, widths = [], []
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qm.QMEGSWarning)
            fitted = WAYS[way](spectrum, seed)
        moved = levels - getattr(fitted, "shift", 0.0)
        for peak in fitted.peaks_:
            if peak.flags:
                flagged += 1
                continue
            outcomes.append(hits(peak, moved, weights))
            ideal = cramer_rao(fitted.signal_, moved, weights, peak.eigenvalue)
            widths.append(np.array([peak.errors["shots"], sum(peak.errors.values())]) / ideal)
    medians = np.median(widths, axis=0) if widths else [np.nan, np.nan]
    return Tally(flagged + len(outcomes), flagged, len(outcomes) - sum(outcomes), *medians)


def is_calibrated(cells, least_unflagged):
    """Whether enough peaks are unflagged, and those miss no more often than 95% intervals may."""
    unflagged = sum(cell.peaks - cell.flagged for cell in cells)
    misses = sum(cell.misses for cell in cells)
    return unflagged >= least_unflagged and misses <= binom.isf(0.01, unflagged, 0.05)


def noisy_chain(step):
    """Four spins on default.mixed, with depolarizing gates, readout error and a detuned ancilla."""

    def after_gate(op, **metadata):
        for wire in op.wires:
            # Two qubits at 0.15% each make 0.3% for the gate.
            qml.DepolarizingChannel(0.0015, wire)
        qml.RZ(0.01 * step, 4)

    model = qml.NoiseModel(
        {qml.noise.op_in(["CNOT", "IsingZZ"]): after_gate},
        meas_map={qml.noise.meas_eq(qml.expval): lambda m, **_: qml.BitFlip(0.01, m.wires)},
    )
    bonds = [qml.Z(k) @ qml.Z(k + 1) for k in range(3)]
    return qm.HadamardTest(
        qml.dot([-1.0] * 7, bonds + [qml.X(k) for k in range(4)]),
        [qml.Hadamard(k) for k in range(4)],
        device=qml.add_noise(qml.device("default.mixed", wires=5), model),
        evolution=qm.Trotter(2, step),
    )


def noisy_fits(exact, shots, seeds, gap=None):
    """Fits of shots that are drawn afresh from the circuits' exact means."""
    for seed in seeds:
        zeros = np.random.default_rng(seed).binomial(shots, (1 + exact.means) / 2)
        signal = replace(exact, shots=shots, means=2 * zeros / shots - 1)
        yield qm.QMEGS(1, decay=True, gap=gap).fit(signal)


@cache
def neel(sites):
    """The Heisenberg chain from the Néel state: a dense spectrum, with no level of much weight."""
    basis = [state for state in range(2**sites) if state.bit_count() == sites // 2]
    index = {state: k for k, state in enumerate(basis)}
    matrix = np.zeros((len(basis), len(basis)))
    for state, k in index.items():
        for bond in (0b11 << site for site in range(sites - 1)):
            opposed = (state & bond).bit_count() == 1
            matrix[k, k] += -0.25 if opposed else 0.25
            if opposed:
                matrix[index[state ^ bond], k] += 0.5
    return lines(matrix, np.eye(len(basis))[index[int("01" * (sites // 2), 2)]])


def crowded_peak(n_levels, spread, shots, seed):
    """Two states, and more levels than that in one peak: its peaks, flags and unflagged misses."""
    levels = np.append(np.linspace(0, spread, n_levels), 1.0)
    angles = np.pi * np.arange(n_levels) / n_levels + seed
    inside = np.sqrt(1.8 / n_levels) * np.array([np.cos(angles), np.sin(angles)])
    states = np.hstack([inside, np.full((2, 1), 0.1**0.5)])
    fitted = qm.QFAMES().fit(oracles.cross_signal(levels, states, 50, 100, shots, seed))
    peaks = [peak for peak in fitted.peaks_ if peak.eigenvalue < 0.5]
    clean = [peak for peak in peaks if not peak.flags]
    misses = sum(not hits(peak, levels, (states**2).mean(axis=0)) for peak in clean)
    return len(peaks), len(peaks) - len(clean), misses


def hubbard_sweep(seed, **settings):
    """Two levels followed from U = 2 to 6. Each one's peak or None, and whether it hits."""
    spectra = [hubbard(repulsion) for repulsion in np.linspace(2, 6, 9)]
    sources = [qm.Spectrum(*each) for each in spectra]
    fitted = qm.QMEGS(2, precision=1e-3, random_state=seed, **settings).fit(sources[0])
    _, rows = fitted.transform(sources, return_peaks=True)
    return [
        (peak, bool(peak and hits(peak, *spectrum)))
        for row, spectrum in zip(rows, spectra, strict=True)
        for peak in row
    ]
