"""Optional dependencies, imported late."""

from importlib import import_module
from types import ModuleType

# Each optional module's distribution, and the extra that installs it.
_PROVIDERS = {
    "matplotlib": ("matplotlib", "plot"),
    "braket": ("amazon-braket-pennylane-plugin", "braket"),
    "pennylane_ionq": ("pennylane-ionq", "ionq"),
    "h5py": ("h5py", "hdf5"),
    "quimb": ("quimb", "tensor"),
    "pyscf": ("pyscf", "chem"),
    "pennylane_qiskit": ("pennylane-qiskit", "qiskit"),
}


def require(module: str, purpose: str) -> ModuleType:
    """The module, or an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        distribution, extra = _PROVIDERS[module.partition(".")[0]]
        raise ImportError(
            f"{purpose} needs the extra qmegs_pl[{extra}]. "
            f"Install it with: pip install {distribution}"
        ) from error
