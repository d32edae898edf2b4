"""Hamiltonian files."""

import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..operators.hamiltonian import Hamiltonian, from_other_library
from . import fcidump
from . import text as _text
from .pauli_lines import read_text
from .terms import Terms

_MAX_TEXT_BYTES = 2**24
_MAX_MATRIX_BYTES = 2**30


def read_hamiltonian(path: Any) -> Any:
    """Read a Hamiltonian, in any of the forms that docs/files.md lists.

    In a string such as ``XXIZ`` the leftmost letter is wire 0, like the leftmost bit of a state.

    Args:
        path: A file. An OpenFermion or Qiskit operator is converted instead.

    Returns:
        A PennyLane operator, a `MolecularHamiltonian` for a FCIDUMP, or a dense or sparse matrix if
        the file holds one.
    """
    if (converted := from_other_library(path)) is not path:
        return converted
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected a path, but got {type(path).__name__}.")
    return read_file(Path(path))[0]


def read_file(path: Path) -> tuple[Any, str]:
    """The file's Hamiltonian, and the name of its layout."""
    with path.open("rb") as file:
        head = file.read(6)
    with _text.reading(path):
        if head == b"\x93NUMPY" or (head.startswith(b"PK") and path.suffix.lower() != ".xlsx"):
            return _read_matrix(path), "a matrix"
        text, terms = _text.decode(_text.read_bytes(path, _MAX_TEXT_BYTES)), Terms()
        lines = _text.split_comments(text)[0]
        for k, (_, line) in enumerate(lines):
            if fcidump.START.match(line):
                return fcidump.read_fcidump(lines[:k], lines[k:]), "a FCIDUMP"
        layout = read_text(text, lines, terms)
        return terms.operator(), layout


def _read_matrix(path: Path) -> Any:
    try:
        if not zipfile.is_zipfile(path):
            matrix = np.load(path, mmap_mode="r", allow_pickle=False)
            size = matrix.nbytes
        else:
            with zipfile.ZipFile(path) as archive:
                size, names = sum(i.file_size for i in archive.infolist()), archive.namelist()
        if size > _MAX_MATRIX_BYTES:
            raise ValueError(
                f"its matrix is larger than the limit of {_MAX_MATRIX_BYTES >> 30} GiB."
            )
        if not zipfile.is_zipfile(path):
            matrix = np.array(matrix)
        elif "format.npy" in names:
            matrix = scipy.sparse.load_npz(path)
            getattr(matrix, "check_format", lambda: None)()
        elif len(names) == 1 and names[0].endswith(".npy"):
            with np.load(path, allow_pickle=False) as arrays:
                matrix = arrays[names[0]]
        else:
            raise ValueError(
                "it must hold one dense array, or a matrix from scipy.sparse.save_npz."
            )
    except (zipfile.BadZipFile, EOFError, KeyError, MemoryError) as error:
        raise ValueError(f"it is damaged ({error}).") from None
    Hamiltonian(matrix)
    return matrix
