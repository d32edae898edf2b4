"""The two dominant energies of stretched H2, beside exact diagonalisation."""

from __future__ import annotations

import numpy as np
import pennylane as qml

from .estimator import QMEGS
from .sources.hadamard import HadamardTest

# At this length the Hartree-Fock state is spread over two eigenstates.
_BOND_ANGSTROM = 2.0


def run(device: str = "lightning.qubit") -> str:
    """Run the experiment, and return the report."""
    geometry = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, _BOND_ANGSTROM]])
    molecule = qml.qchem.Molecule(["H", "H"], geometry, unit="angstrom")
    hamiltonian, _ = qml.qchem.molecular_hamiltonian(molecule)
    source = HadamardTest(hamiltonian, "1100", device=device)
    estimator = QMEGS(2, depth=100, n_samples=200, shots=10, random_state=0).fit(source)

    energies, vectors = np.linalg.eigh(qml.matrix(hamiltonian, wire_order=range(4)))
    dominant = np.sort(np.argsort(np.abs(vectors[0b1100]))[-2:])
    lines = [
        f"H2 at {_BOND_ANGSTROM} Å in STO-3G, from its Hartree-Fock state, on {device}. "
        "Energies are in hartree.\n",
        estimator.summary(),
        "\n     QMEGS       exact      error  exact weight  inside the interval",
    ]
    for peak, k in zip(estimator.peaks_, dominant, strict=True):
        inside = peak.interval[0] <= energies[k] <= peak.interval[1]
        lines.append(
            f"{peak.eigenvalue:10.5f}  {energies[k]:10.5f}  {peak.eigenvalue - energies[k]:+9.1e}"
            f"  {abs(vectors[0b1100, k]) ** 2:12.3f}  {'yes' if inside else 'no'}"
        )
    return "\n".join(lines)


if __name__ == "__main__":
    print(run())
