"""What released programs and files rely on: the public surface, and half-finished runs."""

import argparse
import dataclasses
import inspect

import numpy as np
import pennylane as qml

import qmegs_pl as qm
from qmegs_pl.cli._arguments import parser

#: The settings behind each checkpoint-<name>-v1.txt, which was written by version 1.0.0.
RUNS = {
    "gaussian": {"n_eigenvalues": 2, "depth": 30, "n_samples": 40, "shots": 20},
    "adaptive": {"n_eigenvalues": 2, "depth": 400, "n_samples": 100, "schedule": "adaptive"},
    "precision": {"n_eigenvalues": 2, "precision": 1e-3},
}


#: The same for each checkpoint-<name>-v3.txt of version 1.2.0, whose schedule chose other rounds.
SPECTRUM_RUNS = {
    "lone": {"precision": 1e-3, "min_weight": 0.2},
    "capped": {"n_eigenvalues": 1, "precision": 3e-4, "depth": 40},
    "lowest": {"which": "lowest", "precision": 1e-3, "min_weight": 0.3},
}
SPECTRUM = qm.Spectrum([-0.5, 0.7], [0.95, 0.05])


def source():
    """Its Trotter step is left to the package."""
    return qm.HadamardTest(qml.Z(0) @ qml.Z(1) + 0.6 * qml.X(0) + 0.6 * qml.X(1), "01")


def ring():
    """Four Hubbard sites at U = 10, whose first determinant is far from the ground state."""
    hops = -np.roll(np.eye(4), 1, axis=0)
    return qm.MolecularHamiltonian(
        hops + hops.T, 10 * np.einsum("ip,iq,ir,is", *[np.eye(4)] * 4), 0, 4
    )


#: The settings behind checkpoint-ring-v3.txt and -v4.txt.
RING_RUN = {"which": "lowest", "depth": 20, "n_samples": 40, "shots": 200}


def surface():
    """Each public name with its parameters, and each command with its options."""
    found = {}
    for name in qm.__all__:
        _describe(name, getattr(qm, name), found)
    fitted = qm.QMEGS(1, depth=10, shots=10, random_state=0)
    spectrum = qm.Spectrum([0.5], [1.0])
    for returned in (fitted.fit(spectrum).peaks_[0], fitted.cost_, fitted.dry_run(spectrum)):
        _describe(type(returned).__name__, type(returned), found)
    pair = qm.QMEGS(2, depth=20, shots=10, random_state=0).fit(qm.Spectrum([0, 1], [0.5, 0.5]))
    _describe("Difference", type(pair.difference()), found)
    _describe("Plan", type(qm.plan(0.1, 0.9, 0.1)), found)
    _describe("qmegs.qubit", type(qml.device("qmegs.qubit")).__init__, found)
    found |= {f"QMEGS.{name}": None for name in vars(fitted) if name.endswith("_")}
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, options in {"": parser(), **commands.choices}.items():
        for action in options._actions:
            for flag in action.option_strings or [action.dest]:
                found[" ".join(filter(None, ["qmegs", command, flag]))] = {
                    "values": action.nargs,
                    "type": getattr(action.type, "__name__", None),
                    "default": repr(action.default),
                    "required": action.required,
                    "choices": action.choices and list(action.choices),
                }
    return found


def _describe(name, thing, found):
    found[name] = None
    if inspect.ismodule(thing):
        for member in thing.__all__:
            _describe(f"{name}.{member}", getattr(thing, member), found)
    elif inspect.isclass(thing):
        if inspect.isfunction(thing.__init__):
            _describe(name, thing.__init__, found)
        ours = [base for base in thing.__mro__ if base.__module__.startswith("qmegs_pl")]
        for member in {member for base in ours for member in vars(base)}:
            if not member.startswith(("_", "set_")):
                _describe(f"{name}.{member}", getattr(thing, member), found)
        if dataclasses.is_dataclass(thing):
            found |= {f"{name}.{field.name}": None for field in dataclasses.fields(thing)}
    elif callable(thing):
        found[name] = [
            [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
            for each in inspect.signature(thing).parameters.values()
            if each.name != "self"
        ]


def xxz(n=4, anisotropy=4.0):
    """An open chain whose diagonal terms are strong enough for splitting them to pay."""
    bonds = [(i, i + 1) for i in range(n - 1)]
    words = [pauli(i) @ pauli(j) for i, j in bonds for pauli in (qml.X, qml.Y, qml.Z)]
    return qml.Hamiltonian([1.0, 1.0, anisotropy] * len(bonds), words)


#: The settings behind checkpoint-xxz-v4.txt, which is not split, and -v5.txt, which is.
XXZ_RUN = {"n_eigenvalues": 2, "precision": 1e-3, "gap": 0.3}
