"""Hamiltonian files."""

import gzip
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..operators.hamiltonian import Hamiltonian, from_other_library
from . import fcidump, fermions, hdf5
from . import text as _text
from .other_formats import refuse_by_name
from .pauli_lines import read_text
from .terms import Terms

_MAX_TEXT_BYTES = 2**24
# PySCF writes about 190 MB for 64 orbitals. Its header is looked for within the first 64 KiB.
_MAX_FCIDUMP_BYTES = 2**28
_HEAD_BYTES = 2**16
_MAX_MATRIX_BYTES = 2**30
_OTHER_ARCHIVES = (b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")


def read_hamiltonian(path: Any, key: str | None = None) -> Any:
    """Read a Hamiltonian, in any of the forms that docs/files.md lists.

    In a string such as ``XXIZ`` the leftmost letter is wire 0, like the leftmost bit of a state.

    Args:
        path: A file. An operator of OpenFermion, Qiskit or ffsim is converted instead.
        key: The data set of an HDF5 file that holds several.

    Returns:
        A PennyLane operator, a `MolecularHamiltonian` for a molecule's integrals, or a dense or
        sparse matrix if the file holds one.
    """
    if (converted := from_other_library(path)) is not path:
        return converted
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected a path, but got {type(path).__name__}.")
    return read_file(Path(path), key)[0]


def read_file(path: Path, key: str | None = None) -> tuple[Any, str]:
    """The file's Hamiltonian, and the name of its layout."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    with _text.reading(path):
        if head.startswith(hdf5.MAGIC):
            found = hdf5.read_hdf5(path, key, _MAX_TEXT_BYTES)
            return _read_text(found) if isinstance(found, bytes) else (found, "MolecularData")
        if key is not None:
            raise ValueError("key is for an HDF5 file, which this is not.")
        if head.startswith(b"\x1f\x8b"):
            return _read_text(_unpacked(path))
        if head.startswith(_OTHER_ARCHIVES):
            raise ValueError("it is packed with bzip2, xz or zstd. Unpack it, or use gzip.")
        if head.startswith(b"\x93NUMPY") or (
            head.startswith(b"PK") and path.suffix.lower() != ".xlsx"
        ):
            return _read_matrix(path), "a matrix"
        return _read_text(_text.read_bytes(path, _limit(head)))


def _limit(head: bytes) -> int:
    """The most bytes in a text that begins so."""
    is_fcidump = any(map(fcidump.START.match, head.decode("latin-1").splitlines()))
    return _MAX_FCIDUMP_BYTES if is_fcidump else _MAX_TEXT_BYTES


def _read_text(content: bytes) -> tuple[Any, str]:
    text = _text.decode(content)
    lines = _text.split_comments(text)[0]
    for k, (_, line) in enumerate(lines):
        if fcidump.START.match(line):
            return fcidump.read_fcidump(lines[:k], lines[k:]), "a FCIDUMP"
    try:
        terms = Terms()
        layout = read_text(text, lines, terms)
        return terms.operator(), layout
    except ValueError:
        refuse_by_name(text)
        if not fermions.is_fermionic(lines):
            raise
    return fermions.read_fermions(lines), "a fermionic operator"


def _unpacked(path: Path) -> bytes:
    try:
        with gzip.open(path) as file:
            content = file.read(_HEAD_BYTES)
            limit = _limit(content)
            content += file.read(limit)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"it is damaged ({error}).") from None
    if len(content) > limit:
        raise ValueError(f"unpacked, it is larger than the limit of {limit >> 20} MiB.")
    if content.startswith((hdf5.MAGIC, b"\x93NUMPY")):
        raise ValueError("only text is read from gzip. Unpack it first.")
    return content


def _read_matrix(path: Path) -> Any:
    try:
        if not zipfile.is_zipfile(path):
            matrix = np.load(path, mmap_mode="r", allow_pickle=False)
            size = matrix.nbytes
        else:
            with zipfile.ZipFile(path) as archive:
                size = sum(i.file_size for i in archive.infolist())
                names = archive.namelist()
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
                "it must hold one dense array, or a matrix from scipy.sparse.save_npz. Unzip any "
                "other archive first, such as HamLib's."
            )
    except (zipfile.BadZipFile, EOFError, KeyError, MemoryError) as error:
        raise ValueError(f"it is damaged ({error}).") from None
    Hamiltonian(matrix)
    return matrix
