"""What the benchmarks share."""

import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import qmegs_pl as qm

warnings.simplefilter("ignore", qm.QMEGSWarning)

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def molecule(atoms, basis="sto-3g"):
    import pyscf

    return qm.MolecularHamiltonian.from_pyscf(
        pyscf.M(atom=atoms, basis=basis, verbose=0).RHF().run()
    )


def chain(n, angstrom):
    return molecule([("H", (0, 0, k * angstrom)) for k in range(n)])


def timed(job, repeats=1):
    """The best time of a few runs, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_gib(script):
    """Run a script in a new process. Returns the most memory that any child has used so far."""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parent)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20


def report(name, value, target, met):
    print(f"{'met   ' if met else 'MISSED'}  {name}: {value}  (target {target})", flush=True)
