"""Names the formats that are not read, and says what to do with each."""

import re

_WRITE = "Write the integrals as a FCIDUMP, or pass their arrays to MolecularHamiltonian"
_RUN = "It has no integrals. Run a mean field in PySCF, and use MolecularHamiltonian.from_pyscf"
_ATOM = r"[ \t]*[A-Za-z]{1,2}(?:[ \t]+[-+]?\d*\.\d+(?:[eE][-+]?\d+)?|[ \t]+[-+]?\d+\.?){3}[ \t]*$"
_FORMATS = (
    (r"broombridge|^(?:problem_description|integral_sets):", "a Broombridge file", _WRITE),
    (rf"\A\s*\d+[ \t]*\n.*\n{_ATOM}|\A{_ATOM}", "an .xyz geometry", _RUN),
    (r"^\s*\[Molden Format\]", "a Molden file", _RUN),
    (r"^Number of atoms +I ", "a Gaussian checkpoint", _RUN),
    (r'"schema_name":\s*"qc_?schema', "a QCSchema record", _WRITE),
    (r"\bcre_[ab]\(\d", "a printed operator of ffsim", "Pass the object itself to HadamardTest"),
    (r"\A\s*OPENQASM", "an OpenQASM circuit", "Load it, and use HadamardTest.from_unitary"),
)
# A format shows itself within this many characters.
_HEAD = 4000


def refuse_by_name(text: str) -> None:
    for pattern, name, remedy in _FORMATS:
        if re.search(pattern, text[:_HEAD], re.IGNORECASE | re.MULTILINE):
            raise ValueError(f"it is {name}, which is not read. {remedy}.") from None
