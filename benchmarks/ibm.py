"""A Heisenberg chain on Qiskit's model of an IBM machine, with and without a reference.

python ibm.py [chain] [bills] [circuits]. It needs the extra qiskit.
"""

import sys
from dataclasses import replace

import numpy as np
import pennylane as qml
from common import report
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeFez

import qmegs_pl as qm
from qmegs_pl.execution.experiment import Batch, Experiment

MACHINE = FakeFez()


def heisenberg(sites):
    return qml.spin.heisenberg("chain", [sites], coupling=[0.25] * 3)


def singlets():
    qml.BasisState([0, 1] * 3, range(6))
    for site in (0, 2, 4):
        qml.SingleExcitation(-np.pi / 2, [site, site + 1])


def on_machine(sites, state, step, reference):
    device = qml.device("qiskit.remote", wires=sites + 1, backend=MACHINE)
    options = {"device": device, "evolution": qm.Trotter(step=step)}
    return qm.HadamardTest(
        heisenberg(sites), state, reference="0" * sites if reference else None, **options
    )


def compiled(source, times, phases):
    """Some rows, their distinct circuits, and each of those as it is sent."""
    experiment = source._experiment(None)
    zeros = np.zeros(times.size)
    rows = Batch(times, phases, zeros.astype(int), zeros, np.arange(times.size))
    circuits = experiment.circuits(replace(rows, shots=rows.shots + 1))
    return rows, circuits, [pub[0] for pub in experiment.order(circuits, 0).request[1]]


def noisy_means(source, times, simulator):
    """The exact means of the compiled circuits, with the machine's gate and readout errors."""
    rows, _, sent = compiled(source, *qm.signal.both_quadratures(times))
    read = sent[0].find_bit(sent[0].data[-1].qubits[0]).index
    for circuit in sent:
        circuit.remove_final_measurements()
        circuit.save_probabilities([read])
    result = simulator.run(sent, shots=1).result()
    zeros, ones = np.array([result.data(k)["probabilities"] for k in range(len(sent))]).T
    known = MACHINE.properties().qubit_property(read)
    lost, gained = known["prob_meas1_prep0"][0], known["prob_meas0_prep1"][0]
    means = zeros * (1 - 2 * lost) - ones * (1 - 2 * gained)
    return source._experiment(None).signal(rows, means)


def chain(sets=5, draws=10, shots=1000):
    simulator = AerSimulator.from_backend(MACHINE, method="density_matrix")
    ground = np.linalg.eigvalsh(qml.matrix(heisenberg(6)))[0]
    for reference in (False, True):
        source, peaks = on_machine(6, singlets, 0.4, reference), []
        for seed in range(sets):
            times = qm.sampler.real_times(16, 6, random_state=seed)
            exact = replace(noisy_means(source, times, simulator), window=source.window)
            rng = np.random.default_rng(seed)
            for _ in range(draws):
                means = 2 * rng.binomial(shots, (1 + exact.means) / 2) / shots - 1
                means = np.where(exact.times, means, exact.means)
                signal = replace(exact, means=means, shots=np.full(len(exact), shots))
                peaks += qm.QMEGS(1, gap=1, decay=True).fit(signal).peaks_
        hits = sum(each.interval[0] <= ground <= each.interval[1] for each in peaks)
        errors = [each.eigenvalue - ground for each in peaks]
        gates = source._experiment(None).gate_counter()(np.array([5.99]), np.zeros(1, int))[0]
        detail = (
            f"{hits} of {len(peaks)} cover, {sum(bool(each.flags) for each in peaks)} flagged, "
            f"±{np.median([np.ptp(each.interval) / 2 for each in peaks]):.3f}, "
            f"of which Trotter {exact.bias:.3f}, median error {np.median(np.abs(errors)):.3f}, "
            f"{gates} CZ at a time of 6"
        )
        report(f"six sites, reference={reference}", detail, "92%", hits >= 0.92 * len(peaks))


def bills():
    """Time 2 at a step of 0.125, from the Néel state."""
    for sites, most, deepest in ((24, 1500, 260), (40, 2400, 300)):
        for reference in (False, True):
            source = on_machine(sites, "01" * (sites // 2), 0.125, reference)
            _, circuits, (sent,) = compiled(source, np.array([2.0]), np.zeros(1))
            (billed,) = source._experiment(None).two_qubit_gates(circuits)
            gates, depth = sent.num_nonlocal_gates(), sent.depth(lambda each: len(each.qubits) == 2)
            detail = f"{gates:,} CZ at a depth of {depth:,}, billed {billed:,}"
            if reference:
                met = gates <= billed <= most and depth <= deepest
                report(f"{sites} sites with a reference", detail, f"{most:,}, {deepest}", met)
            else:
                print(f"        {sites} sites, controlled: {detail}")
    estimator = qm.QMEGS(1, depth=2, n_samples=16, shots=1000, random_state=0)
    print(f"        its bill: {estimator.dry_run(source)}")


def circuits(runs=20):
    """A run to a precision and one under a cap, as they are scheduled where circuits have a fee."""
    hamiltonian = qml.Z(0) @ qml.Z(1) + 0.6 * qml.X(0) + 0.6 * qml.X(1)
    levels = np.linalg.eigvalsh(qml.matrix(hamiltonian))
    cap = qm.Budget(two_qubit_max=500, n_shots=1e6)
    noisy = {"n_eigenvalues": 2, "precision": 1e-2, "decay": True}
    cases = {
        "precision=1e-3": ({"precision": 1e-3}, None, None),
        "two levels under a cap, at a given step": (noisy, qm.Trotter(step=0.1), cap),
        "the same, at three measured steps": (noisy, None, cap),
    }
    initialise = qm.sources.on_device.DeviceExperiment.__init__
    for name, (settings, evolution, budget) in cases.items():
        found = {}
        for fee in (False, True):

            def as_hardware(self: Experiment, *given, fee=fee):
                initialise(self, *given)
                self.circuit_fee, self.reverses, self.ideal = fee, True, False

            qm.sources.on_device.DeviceExperiment.__init__ = as_hardware
            source = qm.HadamardTest(hamiltonian, "01", evolution=evolution)
            estimators = (qm.QMEGS(random_state=seed, **settings) for seed in range(runs))
            fits = [each.fit(source, budget=budget, progress=False) for each in estimators]
            found[fee] = np.array([(e.bill_.n_circuits, e.bill_.two_qubit_total) for e in fits])
        peaks = [peak for each in fits for peak in each.peaks_]
        hits = sum(((p.interval[0] <= levels) & (levels <= p.interval[1])).any() for p in peaks)
        (before, gates_before), (after, gates) = (np.median(found[k], axis=0) for k in found)
        most = found[True][:, 0].max()
        detail = (
            f"{after:.0f} circuits ({most} at most) for {before:.0f}, at "
            f"{gates / gates_before:.2f} times the gates; {hits} of {len(peaks)} cover"
        )
        report(name, detail, "150, 1.5", most <= 150 and gates <= 1.5 * gates_before)
    qm.sources.on_device.DeviceExperiment.__init__ = initialise


if __name__ == "__main__":
    for section in sys.argv[1:] or ("chain", "bills", "circuits"):
        globals()[section]()
