"""HDF5 files: HamLib's printed operators, and OpenFermion's MolecularData."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import _optional
from .._checks import Array
from ..operators.molecule import MolecularHamiltonian
from .text import quoted

MAGIC = b"\x89HDF\r\n\x1a\n"
_MOLECULE = ("one_body_integrals", "two_body_integrals", "nuclear_repulsion")
# A message names at most this many data sets.
_LISTED = 8


def read_hdf5(path: Path, key: str | None, limit: int) -> MolecularHamiltonian | bytes:
    """A molecule, or the text of one data set, which may be ``limit`` bytes long."""
    h5py = _optional.require("h5py", "An HDF5 file")
    try:
        with h5py.File(path, "r") as file:
            # Links are not visited, and so no other file is ever opened.
            items: dict[str, Any] = {}
            file.visititems(items.__setitem__)
            sets = {name: each for name, each in items.items() if isinstance(each, h5py.Dataset)}
            if key is None and sets.keys() >= {*_MOLECULE, "n_electrons", "multiplicity"}:
                return _molecule(sets, limit)
            texts = [name for name, each in sets.items() if _is_text(each)]
            return bytes(_content(sets[_only(texts, key, len(sets))], limit).item())
    except (OSError, RuntimeError, KeyError) as error:
        raise ValueError(f"it is damaged ({error}).") from None


def _is_text(data: Any) -> bool:
    return data.size == 1 and (data.dtype.kind == "S" or "vlen" in (data.dtype.metadata or {}))


def _only(names: list[str], key: str | None, n_sets: int) -> str:
    if key is not None and not isinstance(key, str):
        raise TypeError(f"key must be a data set's name, but got {key!r}.")
    if key is not None and key.strip("/") in names:
        return key.strip("/")
    if key is None and len(names) == n_sets == 1:
        return names[0]
    if not names or (key is None and len(names) < n_sets):
        raise ValueError(
            "its HDF5 layout is neither HamLib's nor OpenFermion's. For another program's "
            "integrals, write a FCIDUMP, or pass their arrays to MolecularHamiltonian."
        )
    listed = ", ".join(map(quoted, names[:_LISTED])) + ", ..." * (len(names) > _LISTED)
    cause = "it holds several operators" if key is None else f"it has no operator {quoted(key)}"
    raise ValueError(f"{cause}. Give key= (--key) as one of its {len(names):,}: {listed}.")


def _content(data: Any, limit: int) -> Array:
    if data.external or data.is_virtual:
        raise ValueError(
            f"its data set {quoted(data.name)} lies in another file. Copy the data into this one."
        )
    if data.nbytes > limit or (content := np.asarray(data[()])).nbytes > limit:
        raise ValueError(f"{quoted(data.name)} is larger than the limit of {limit >> 20} MiB.")
    return content


def _molecule(sets: dict[str, Any], limit: int) -> MolecularHamiltonian:
    one_body, two_body, constant = (_content(sets[name], limit) for name in _MOLECULE)
    if two_body.ndim != 4:
        raise ValueError("it holds no integrals. Run a calculation on the MolecularData first.")
    total, multiplicity = (int(_content(sets[name], 8)) for name in ("n_electrons", "multiplicity"))
    if (total + multiplicity) % 2 == 0:
        raise ValueError(f"{total} electrons cannot have a multiplicity of {multiplicity}.")
    up = (total + multiplicity - 1) // 2
    chemists = two_body.transpose(0, 3, 1, 2)
    return MolecularHamiltonian(one_body, chemists, float(constant), (up, total - up))
