"""The simulator at 16 to 24 qubits: its steps against other libraries', and whole runs.

    python scale.py FOLDER [section ...]
    RELEASED=CHECKOUT python scale.py FOLDER released

The folder holds fcidump/ with its references.json. The rivals are skipped unless installed:
pip install ffsim qulacs openqarp. Leave OMP_NUM_THREADS unset, so that all use every core.
"""

import importlib.util
import json
import os
import resource
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml
from common import report, timed
from scipy.sparse.linalg import expm_multiply
from threadpoolctl import threadpool_limits

import qmegs_pl as qm
from qmegs_pl.simulation.exact import ExactSimulator

DATA = Path(sys.argv[1]) / "fcidump"
STEP, STEPS = 0.2, 10
# The molecule, its evolution, the estimator's arguments, and the targets in seconds and GiB.
RUNS = {
    "h8": ("h8_1.0", None, {"precision": 1e-3}, 15, 1),
    "n2": ("n2_1.098", None, {"precision": 1e-3}, 15, 1),
    "h10": ("h10_1.0", None, {"precision": 1e-3, "gap": 0.25}, 120, 1),
    "h12_exact": ("h12_1.0", qm.Exact(), {"precision": 1e-3, "depth": 80, "gap": 0.2}, np.inf, 2),
    "h12": ("h12_1.0", None, {"precision": 2e-3, "depth": 20, "n_samples": 24}, np.inf, 2),
}


def installed(name):
    if not (found := importlib.util.find_spec(name)):
        print(f"skipped {name}, which is not installed")
    return found


def simulator(hamiltonian, state, evolution):
    return qm.HadamardTest(hamiltonian, state, evolution=evolution)._experiment(None).simulator()


def step_seconds(ours):
    """One step of a sweep."""
    states, body = ours.states.copy(), ours.kernels.prepare(ours.body)
    return timed(lambda: [ours.kernels.run(states, body) for _ in range(STEPS)], 5)[0] / STEPS


def ffsim():
    if not installed("ffsim"):
        return
    import ffsim

    molecule = qm.read_hamiltonian(DATA / "h10_1.0.FCIDUMP")
    sizes = {"norb": len(molecule.one_body), "nelec": molecule.electrons}
    hamiltonian = ffsim.MolecularHamiltonian(molecule.one_body, molecule.two_body)
    factors = ffsim.DoubleFactorizedHamiltonian.from_molecular_hamiltonian(hamiltonian)
    start, operator = ffsim.hartree_fock_state(**sizes), ffsim.linear_operator(hamiltonian, **sizes)
    evolve = partial(ffsim.simulate_trotter_double_factorized, order=1, **sizes)
    theirs = np.inf
    # Its own threads and those of BLAS can get in each other's way, so it is given the better.
    for limit in (1, None):
        with threadpool_limits(limit):
            seconds, state = timed(lambda: evolve(start, factors, STEPS * STEP, n_steps=STEPS), 3)
        theirs = min(theirs, seconds)
    exact = expm_multiply(-1j * STEPS * STEP * operator, start, traceA=0)
    their_error, theirs = np.linalg.norm(state - exact), theirs / STEPS

    ours = simulator(molecule, None, qm.Trotter(2, STEP))
    coarse, fine = (
        ours.kernels.evolve(ours.states, n * ours.formula.one_step(STEPS * STEP / n))
        for n in (STEPS, 2 * STEPS)
    )
    error, seconds = np.linalg.norm(coarse - fine) * 4 / 3, step_seconds(ours)
    # Where our error is the larger, we are charged for the further steps that would equal it.
    ratio = theirs / seconds / max(error / their_error, 1) ** 0.5
    detail = (
        f"{ratio:.1f}x ({seconds * 1e3:.0f} ms with an error of {error:.1e}, against "
        f"{theirs * 1e3:.0f} ms with {their_error:.1e})"
    )
    report("a step of H10, against ffsim", detail, "5x", ratio >= 5)


def pyscf():
    from pyscf.fci import direct_spin1

    molecule = qm.read_hamiltonian(DATA / "h10_1.0.FCIDUMP")
    sizes, ours = (
        (len(molecule.one_body), molecule.electrons),
        simulator(molecule, None, qm.Exact()),
    )
    assert isinstance(ours, ExactSimulator)
    vector = np.random.default_rng(0).normal(size=(1, ours.operator.size))
    seconds, _ = timed(lambda: ours.operator.act(vector), 30)
    integrals = direct_spin1.absorb_h1e(molecule.one_body, molecule.two_body, *sizes, 0.5)
    links, matrix = direct_spin1._unpack(*sizes, None), np.ones((252, 252))
    theirs, _ = timed(lambda: direct_spin1.contract_2e(integrals, matrix, *sizes, links), 30)
    detail = f"{theirs / seconds:.1f}x ({seconds * 1e3:.1f} ms against {theirs * 1e3:.1f} ms)"
    report("a product with H10, against contract_2e", detail, "1x", seconds <= theirs)
    print(f"        the bounds are {2 * ours.half_width:.2f} hartree apart")


def ising(n=20, field=4.0, step=0.02):
    """Each rival runs the same steps on the register alone, with no ancilla."""
    gates = [("zz", (q, (q + 1) % n), -2 * step) for q in range(n)]
    gates = STEPS * [*gates, *(("x", (q,), -2 * field * step) for q in range(n))]

    def lightning():
        ops = [(qml.RX if kind == "x" else qml.IsingZZ)(a, wires) for kind, wires, a in gates]
        tape = qml.tape.QuantumScript(ops, [qml.state()])
        return partial(qml.device("lightning.qubit", wires=n).execute, tape)

    def qulacs(block):
        import qulacs

        circuit, state = qulacs.QuantumCircuit(n), qulacs.QuantumState(n)
        for kind, wires, angle in gates:
            if kind == "x":
                circuit.add_RX_gate(wires[0], -angle)
            else:
                circuit.add_multi_Pauli_rotation_gate(list(wires), [3, 3], -angle)
        if block:
            qulacs.circuit.QuantumCircuitOptimizer().optimize(circuit, block)

        def run():
            state.set_zero_state()
            circuit.update_quantum_state(state)
            return state.get_vector()

        return run

    def openqarp():
        import qarp.blocks
        import qarpx

        block = qarp.blocks.SimpleBlock(n)
        for kind, wires, angle in gates:
            (block.rx if kind == "x" else block.rzz)(*wires, angle)
        block.build()
        return partial(qarpx.QarpSimulator().statevector, block.flatten(), n)

    rivals = {"Lightning": lightning()}
    if installed("qulacs"):
        rivals |= {f"Qulacs, fusing {k} qubits": qulacs(k) for k in (0, 2, 4)}
    if installed("qarp"):
        rivals["OpenQARP"] = openqarp()
    ours = simulator(qm.models.ising(n, field), "0" * n, qm.Trotter(2, step))
    seconds = step_seconds(ours)
    expected = ours.kernels.evolve(ours.states, STEPS * ((0, step), (1, step)))[0, 0]
    for name, rival in rivals.items():
        theirs, state = timed(rival, 3)
        np.testing.assert_allclose(state[0], expected, atol=1e-9)
        detail = f"{seconds * 1e3:.1f} ms against {theirs / STEPS * 1e3:.1f} ms"
        report(f"a step of 20-site Ising, against {name}", detail, "less", seconds < theirs / STEPS)


def released():
    """H10 with a count and a gap, against a checkout of release 1.2.0, which takes no gap."""
    if "RELEASED" not in os.environ:
        return print("skipped released, since RELEASED names no checkout")
    script = (
        "import sys, time, qmegs_pl as qm; start = time.perf_counter(), time.process_time(); "
        "source = qm.HadamardTest(qm.read_hamiltonian(sys.argv[1])); "
        "fitted = qm.QMEGS(1, precision=1e-3, random_state=0, **eval(sys.argv[2])); "
        "peak = fitted.fit(source, progress=False).peaks_[0]; "
        "print(time.perf_counter() - start[0], time.process_time() - start[1], *peak.interval)"
    )

    def timed_in(checkout, options):
        command = [sys.executable, "-c", script, (DATA / "h10_1.0.FCIDUMP").resolve(), options]
        done = subprocess.run(command, cwd=checkout, capture_output=True, check=True)
        return np.array(done.stdout.split(), float)

    now = timed_in(Path(qm.__file__).parents[1], "dict(gap=0.25)")
    then = timed_in(os.environ["RELEASED"], "{}")
    detail = f"{now[0] / then[0]:.2f} of the time; seconds, CPU seconds, interval: {now}, {then}"
    report("H10 with a gap, against 1.2.0", detail, "1/3", now[0] < then[0] / 3)


def run(section):
    name, evolution, settings, most_seconds, most_gib = RUNS[section]
    exact = json.loads((DATA / "references.json").read_text())[name]["energies"][0]

    def fit():
        source = qm.HadamardTest(qm.read_hamiltonian(DATA / f"{name}.FCIDUMP"), evolution=evolution)
        return qm.QMEGS(1, random_state=0, **settings).fit(source)

    seconds, fitted = timed(fit)
    gib, (peak,) = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, fitted.peaks_
    detail = (
        f"{seconds:.0f} s, {gib:.2f} GiB, {peak.eigenvalue:.5f} ± {sum(peak.errors.values()):.5f} "
        f"for {exact:.5f} {peak.flags}; {fitted.cost_}"
    )
    met = seconds < most_seconds and gib < most_gib and peak.interval[0] < exact < peak.interval[1]
    report(section, detail, f"{most_seconds} s, {most_gib} GiB", met)


if __name__ == "__main__":
    steps = {each.__name__: each for each in (ffsim, pyscf, ising, released)}
    sections = sys.argv[2:] or [*steps, *RUNS]
    if len(sections) == 1:
        run(sections[0]) if sections[0] in RUNS else steps[sections[0]]()
    # Each section has a process of its own, so that its memory and its threads are its own too.
    for section in sections if len(sections) > 1 else ():
        subprocess.run([sys.executable, __file__, sys.argv[1], section], check=True)
