from . import baselines as baselines
from . import models as models
from . import plot as plot
from . import sampler as sampler
from .errors import BudgetError as BudgetError
from .errors import CheckpointError as CheckpointError
from .errors import MeasurementError as MeasurementError
from .errors import QMEGSWarning as QMEGSWarning
from .estimator import QMEGS as QMEGS
from .execution.bill import Budget as Budget
from .extrapolation import extrapolate as extrapolate
from .io.hamiltonians import read_hamiltonian as read_hamiltonian
from .operators.formula import Exact as Exact
from .operators.formula import Trotter as Trotter
from .operators.molecule import MolecularHamiltonian as MolecularHamiltonian
from .planning import plan as plan
from .qfames import QFAMES as QFAMES
from .signal import Signal as Signal
from .sources.cross import CrossHadamardTest as CrossHadamardTest
from .sources.hadamard import HadamardTest as HadamardTest
from .sources.spectrum import Spectrum as Spectrum
from .spectral import SpectralFunction as SpectralFunction

__version__: str
