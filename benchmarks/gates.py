"""Two-qubit gates in a second-order step, and the time that it takes to count them.

Arguments are further Hamiltonians: FCIDUMP files, or Pauli sums as path:bits.
"""

import sys

import numpy as np
import pennylane as qml
from common import chain, timed

import qmegs_pl as qm

problems = {
    "8-site Ising": (qm.models.ising(8), "0" * 8),
    "8-site Heisenberg": (qml.spin.heisenberg("chain", [8]), "01" * 4),
    "H2": (chain(2, 0.7414), None),
    "H4": (chain(4, 1.0), None),
}
for argument in sys.argv[1:]:
    path, _, bits = argument.partition(":")
    problems[path] = qm.read_hamiltonian(path), bits or None

for name, (hamiltonian, state) in problems.items():
    source = qm.HadamardTest(hamiltonian, state, evolution=qm.Trotter(2, 0.25))
    # A tape of H12 would take a gigabyte, so the gates are counted as a dry run counts them.
    propagator = source._experiment(None).tapes.propagator
    first, short = timed(lambda p=propagator: p.gate_counts(2.1, ()))
    later, long = timed(lambda p=propagator: p.gate_counts(2.6, ()))
    gates, pairs = np.subtract(long, short)
    print(
        f"{name}: {pairs:,} two-qubit gates of {gates:,} a step"
        f"{', split' * propagator.formula.split}. "
        f"Counted in {first:.1f} s, and then in {1e3 * later:.1f} ms a time."
    )
