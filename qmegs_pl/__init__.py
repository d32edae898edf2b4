"""Dominant eigenvalues of a quantum Hamiltonian, from Hadamard tests on PennyLane devices.

The method is that of Ding, Li, Lin, Ni, Ying and Zhang, "Quantum Multiple Eigenvalue Gaussian
filtered Search", Quantum, 2024.
"""

import lazy_loader as _lazy_loader

__version__ = "1.3.0"

# The public names are listed in __init__.pyi. They load on first use, since importing PennyLane
# takes seconds and many jobs never need it.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
