"""Sources whose system qubits are noisy, so that each level decays and turns in its own way."""

import warnings
from functools import cache

import numpy as np
import pennylane as qml

import qmegs_pl as qm


def sampled(times, values, shots, seed, **known):
    chances = (1 + values.view(float).clip(-1, 1)) / 2
    means = 2 * np.random.default_rng(seed).binomial(shots, chances) / shots - 1
    return qm.Signal.from_complex(times, means.view(complex), shots, **known)


class Lindblad:
    """The two-way Hadamard test in continuous time, with each qubit depolarising at a rate.

    With ``relaxes``, each decays to 0 instead.
    """

    def __init__(self, hamiltonian, bits, rate, backwards=True, relaxes=False):
        wires = range(len(bits))
        matrix = qml.matrix(hamiltonian, wire_order=wires)
        one = np.eye(len(matrix))
        paulis = [qml.matrix(p(w), wire_order=wires) for w in wires for p in (qml.X, qml.Y, qml.Z)]
        jumps = sum(np.kron(pauli, pauli.T) - np.kron(one, one) for pauli in paulis)
        if relaxes:
            lowering = [qml.matrix(qml.X(w) + 1j * qml.Y(w), wire_order=wires) / 2 for w in wires]
            excited = sum(each.T @ each for each in lowering)
            jumps = 3 * sum(np.kron(each, each) for each in lowering)
            jumps -= 1.5 * (np.kron(excited, one) + np.kron(one, excited))
        generator = rate / 3 * jumps - 0.5j * (np.kron(matrix, one) + np.kron(one, matrix.T))
        self.poles, modes = np.linalg.eig(generator)
        state = one[int(bits, 2)]
        self.amplitudes = (one.ravel() @ modes) * np.linalg.solve(modes, np.kron(state, state))
        self.levels, vectors = np.linalg.eigh(matrix)
        self.weights = np.abs(state @ vectors) ** 2
        self.window = self.levels[0] - 1, self.levels[-1] + 1
        self.backwards = backwards

    def measure(self, times, *, shots=1, random_state=None):
        values = np.exp(np.outer(abs(times), self.poles)) @ self.amplitudes
        values = np.where(times < 0, values.conj(), values)
        return sampled(times, values, shots, random_state, backwards=self.backwards)


class NoisyCircuits:
    """The circuits that hardware is sent, with a channel on each qubit of every gate.

    Each time is moved to one of two thousand, whose density matrices are worked out only once.
    """

    def __init__(self, hamiltonian, state, step, channel, longest):
        self.source = qm.HadamardTest(
            hamiltonian, state, device="default.mixed", evolution=qm.Trotter(2, step)
        )
        self.window = self.source.window
        self.bias = self.source.measure([step], shots=None).bias
        self.step = step
        self.tapes = self.source._labelled
        self.tapes.reverses = True
        self.wires = list(self.source.circuit(2.5 * step).wires)
        self.size = 2 ** len(self.wires)
        self.channel = sum(np.kron(each, each.conj()) for each in channel.kraus_matrices())
        self.grid = longest * np.sort(np.random.default_rng(0).random(2000)) ** 3
        self.values = {}
        self.powers = {}

    def measure(self, times, *, shots=1, random_state=None):
        assert np.abs(times).max() < self.grid[-1]
        times = np.sign(times) * self.grid[self.grid.searchsorted(np.abs(times))]
        values = np.array([self.expectation(time) for time in times])
        known = {"backwards": True, "bias": self.bias, "step": self.step, "bias_order": 2}
        return sampled(times, values, shots, random_state, **known)

    def expectation(self, time):
        if time not in self.values:
            opened = self.tapes.assemble(self.tapes.vendor_preparation, [], time, 0.0, None)
            state = self.applied(opened.operations[:-2], np.eye(self.size**2, 1))
            for gates, repeats in self.tapes.propagator.for_hardware(time, self.tapes.wires):
                state = self.repeated(gates, repeats, state)
            x, y = (self.readout(state, time, phase) for phase in (0.0, np.pi / 2))
            self.values[time] = complex(x, y)
        return self.values[time]

    def readout(self, state, time, phase):
        closing = self.tapes.assemble([], [], time, phase, None)
        final = self.applied(closing.operations[-2:], state).reshape(self.size, self.size)
        bit = len(self.wires) - 1 - self.wires.index(self.tapes.wires[-1])
        return (np.diag(final) @ (1 - 2 * (np.arange(self.size) >> bit & 1))).real

    def repeated(self, gates, repeats, state):
        if repeats == 1:
            return self.applied(gates, state)
        key = str(gates)
        powers = self.powers.get(key) or [self.applied(gates, np.eye(self.size**2))]
        self.powers[key] = powers
        for bit in range(repeats.bit_length()):
            if bit == len(powers):
                powers.append(powers[-1] @ powers[-1])
            state = powers[bit] @ state if repeats >> bit & 1 else state
        return state

    def applied(self, gates, states):
        n = len(self.wires)
        tensor = states.reshape((2,) * 2 * n + (-1,))
        for gate in gates:
            rows = [self.wires.index(wire) for wire in gate.wires]
            matrix = gate.matrix()
            tensor = _acted(matrix, rows, tensor)
            tensor = _acted(matrix.conj(), [n + row for row in rows], tensor)
            for row in rows:
                tensor = _acted(self.channel, [row, n + row], tensor)
        return tensor.reshape(states.shape)


def _acted(matrix, axes, tensor):
    moved = np.moveaxis(tensor, axes, range(len(axes)))
    result = (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
    return np.moveaxis(result, range(len(axes)), axes)


CHANNELS = {"depolarising": qml.DepolarizingChannel, "amplitude damping": qml.AmplitudeDamping}


@cache
def noisy_system(system, channel):
    """A source, the levels of its product formula without the noise, and the least gap of two."""
    if system == "chain":
        problem = qm.models.ising(3, 1.0), "000"
        step = 0.1
        chance = 1e-4
    else:
        from pyscf import gto, scf

        atoms = [("H", (0, 0, 1.4 * k)) for k in range(3)]
        field = scf.RHF(gto.M(atom=atoms, charge=1, symmetry=True, verbose=0)).run()
        problem = qm.MolecularHamiltonian.from_pyscf(field), None
        step = 0.4
        chance = 3e-5
    ideal = qm.HadamardTest(*problem, evolution=qm.Trotter(2, step))
    exact = qm.QMEGS(depth=300, shots=None, min_weight=1e-3, random_state=0).fit(ideal)
    levels = exact.eigenvalues_
    source = NoisyCircuits(*problem, step, CHANNELS[channel](chance, 0), 5000)
    return source, levels, np.diff(levels).min()


#: The settings of each way, in which "gap" stands for the true one.
NOISY_WAYS = {
    "fixed depth": {"depth": 60, "n_samples": 100, "shots": 3000},
    "fixed depth, gap": {"depth": 60, "n_samples": 100, "shots": 3000, "gap": True},
    "precision": {"precision": 1e-3},
    "precision, gap": {"precision": 1e-3, "gap": True},
}


def noisy_tally(system, channel, way, seeds):
    """The peaks, the flagged ones, the unflagged misses and the median half-width.

    The bound on Trotter error would hide a miss, so it is taken off each interval, and the levels
    are those of the formula.
    """
    source, levels, gap = noisy_system(system, channel)
    settings = NOISY_WAYS[way] | ({"gap": 0.99 * gap} if "gap" in NOISY_WAYS[way] else {})
    count = 2 if system == "chain" else 1
    peaks = []
    for seed in seeds:
        estimator = qm.QMEGS(count, decay=True, random_state=seed, **settings)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qm.QMEGSWarning)
            peaks += estimator.fit(source, progress=False).peaks_
    clean = [peak for peak in peaks if not peak.flags]
    widths = np.array([np.ptp(peak.interval) / 2 - peak.errors["trotter"] for peak in clean])
    errors = np.array([np.abs(levels - peak.eigenvalue).min() for peak in clean])
    return len(peaks), len(peaks) - len(clean), int((errors > widths).sum()), np.median(widths)
