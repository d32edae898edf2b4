"""What each trick in the simulator's compiled loops gains over plain Numba.

    python loops.py FOLDER

The folder holds fcidump/. The ways of doing one job take turns, and each is given its best time.
One thread is timed by the processor's clock, and several by the wall's, so leave OMP_NUM_THREADS
unset and the machine idle for those.
"""

import os
import sys
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numba
import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

import qmegs_pl as qm
from qmegs_pl.simulation import exact, loops, threads
from qmegs_pl.simulation.kernels import Kernels

DATA = Path(sys.argv[1]) / "fcidump"
REPEATS = 25


def compare(title, jobs, clock=time.process_time, repeats=REPEATS):
    """Print how many times faster than the first job each of the others is."""
    best = dict.fromkeys(jobs, np.inf)
    for _ in range(repeats):
        for name, job in jobs.items():
            start = clock()
            job()
            best[name] = min(best[name], clock() - start)
    (first, seconds), *others = best.items()
    ratios = "; ".join(f"{name} {seconds / each:.2f}x" for name, each in others)
    print(f"  {title}: {first} {1e3 * seconds:.3g} ms; {ratios}", flush=True)


def one_row_at_a_time():
    """The vectorised loop, compiled without its sharing of columns between two rows."""
    loop = numba.njit(fastmath={"contract"}, error_model="numpy")(loops.evolve_vectorised.py_func)
    with patch.multiple(
        loops,
        _mix_real=loops._mixer(imaginary=False, width=1, two_rows=False),
        _mix_imaginary=loops._mixer(imaginary=True, width=1, two_rows=False),
    ):
        loop.compile(loops._EVOLVE_TYPES)
    return loop


def without_runs(lists):
    parts, *others = lists
    return np.column_stack([parts[:, :3], np.ones(len(parts), int)]), *others


def step(kernels, segment, states, one_row):
    program, turns = kernels.prepare(segment)
    one_stage = np.array([[0, len(program.steps), 0]])
    no_runs = without_runs(kernels._lists)

    def job(loop, lists=kernels._lists, stages=one_stage):
        return partial(loop, stages, 0, 1, program.steps, lists, kernels._by_rows, turns, states)

    jobs = {
        "plain": job(loops.evolve_plain),
        "with vectors": job(one_row, no_runs),
        "and runs": job(one_row),
        "and two rows": job(loops.evolve_vectorised),
        "and stages": job(loops.evolve_vectorised, stages=program.stages),
    }
    compare("a second-order step", jobs)


def product(kernels, states):
    def plain():
        with patch.object(kernels, "_lists", no_runs):
            kernels.act(states)

    no_runs = without_runs(kernels._lists)
    compare("a product with H", {"plain": plain, "with runs": partial(kernels.act, states)})


def bounds(kernels, start):
    """SciPy is asked for the 2% that the margin allows."""
    operator = LinearOperator((kernels.size,) * 2, lambda v: kernels.act(v[None])[0], dtype=float)
    jobs = {
        "eigsh": partial(eigsh, operator, 2, which="BE", tol=0.02, ncv=10, v0=start),
        "our Lanczos": partial(exact.lanczos_bounds, kernels),
    }
    compare("the spectrum's ends", jobs, repeats=5)


def on_cores(n_cores, kernels, segment, states):
    def job():
        with patch.object(threads, "available", lambda: n_cores):
            own.run(states, prepared)

    own = Kernels(kernels.paulis, kernels.space)
    with patch.object(threads, "available", lambda: n_cores):
        prepared = own.prepare(segment)
    return job


def main():
    one_row = one_row_at_a_time()
    cores = threads.available()
    problems = {
        "H8": (qm.read_hamiltonian(DATA / "h8_1.0.FCIDUMP"), None),
        "H10": (qm.read_hamiltonian(DATA / "h10_1.0.FCIDUMP"), None),
        "Ising, 20 sites": (qm.models.ising(20), "0" * 20),
    }
    for name, (hamiltonian, state) in problems.items():
        source = qm.HadamardTest(hamiltonian, state, evolution=qm.Trotter(2, 0.1))
        simulator = source._experiment(None).simulator()
        kernels = simulator.kernels
        states = np.random.default_rng(0).normal(size=(2, 2 * kernels.size)).view(complex)
        print(f"{name}, with {kernels.size:,} amplitudes")
        with patch.object(threads, "available", lambda: 1):
            step(kernels, simulator.body, states[:1], one_row)
            product(kernels, states[:1].real.copy())
            bounds(kernels, states[0].real.copy())
        for n_states in (1, 2) if cores > 1 else ():
            job = partial(on_cores, kernels=kernels, segment=simulator.body)
            jobs = {f"on {n}": job(n, states=states[:n_states]) for n in (1, cores)}
            title = f"a step of {n_states} by cores, at a load of {os.getloadavg()[0]:.1f}"
            compare(title, jobs, time.perf_counter)


main()
