"""Dominant eigenvalues of a quantum Hamiltonian, from Hadamard tests on PennyLane devices.

The method is that of Ding, Li, Lin, Ni, Ying and Zhang, "Quantum Multiple Eigenvalue Gaussian
filtered Search", Quantum, 2024.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "1.0.0"

if _TYPE_CHECKING:
    from . import sampler
    from .circuits.evolutions import Exact, Trotter
    from .errors import QMEGSWarning
    from .estimator import QMEGS
    from .signal import Signal
    from .sources.hadamard import HadamardTest
    from .sources.spectrum import Spectrum

__all__ = [
    "QMEGS",
    "Exact",
    "HadamardTest",
    "QMEGSWarning",
    "Signal",
    "Spectrum",
    "Trotter",
    "sampler",
]

# Names load on first use, since importing PennyLane takes seconds and many jobs never need it.
_HOMES = {
    "Exact": "circuits.evolutions",
    "HadamardTest": "sources.hadamard",
    "QMEGS": "estimator",
    "QMEGSWarning": "errors",
    "Signal": "signal",
    "Spectrum": "sources.spectrum",
    "Trotter": "circuits.evolutions",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(_import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
