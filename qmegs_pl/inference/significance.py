"""The thresholds of every test on a fit. All follow from one chance of a false alarm."""

import numpy as np
from scipy.special import ndtri

#: A component is significant if noise alone would match it less often than this.
FALSE_ALARM = 0.01
#: The chance that a sound fit fails one test. A run makes about ten, which share `FALSE_ALARM`.
SOUND = FALSE_ALARM / 10

#: Standard errors at which a size that cannot be negative is acted on, though it may be noise.
EVIDENT = float(-ndtri(FALSE_ALARM))
#: Those at which something else is tried, such as a split, on each of about three peaks.
WIDE = float(-ndtri(FALSE_ALARM / 3))
#: Those at which a test of either sign fails.
CLEAR = float(-ndtri(SOUND / 2))
#: Those for a claim that each peak of each round is tested for, and that would mislead if false.
CERTAIN = float(-ndtri(FALSE_ALARM * SOUND / 2))

#: A rival within this χ² of the best has odds of `FALSE_ALARM` or better.
RIVAL = float(-2 * np.log(FALSE_ALARM))
