"""The significance levels of the tests on a fit.

These are conventions, chosen once for the whole package, and they do not follow ``confidence``.
An ``ALPHA`` is a p-value, a ``Z`` a number of standard errors, and a ``DELTA_CHI2`` a change in χ².
"""

#: A component is significant if noise alone would match it, anywhere in the search, less often.
ALPHA_DETECTION = 0.01
#: A goodness-of-fit test fails below this p-value. A run makes about ten of them.
ALPHA_GOF = 0.001

#: For a size that cannot be negative, such as a damping rate. One-sided p = 0.01.
Z_POSITIVE = 2.326
#: For trying a larger model on one of a few peaks. One-sided p = 0.01 / 3.
Z_TRIAL = 2.713
#: For a goodness-of-fit test of either sign. Two-sided p = 0.001.
Z_GOF = 3.291
#: For a claim that each peak of each round is tested for. Two-sided p = 1e-5.
Z_STRICT = 4.417

#: Another maximum of the likelihood within this χ² of the best has odds of 1 in 100 or better.
DELTA_CHI2_ALIAS = 9.21
