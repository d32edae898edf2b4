"""The three methods that the paper compares with, on the same sources and cost accounting."""

from ._esprit import ESPRIT
from ._mmqcels import MMQCELS
from ._qpe import QPE

__all__ = ["ESPRIT", "MMQCELS", "QPE"]
