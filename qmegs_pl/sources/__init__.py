"""Things that can be measured: a problem on a device, a known spectrum, or a user's own."""

from collections.abc import Callable

#: Gives `HadamardTest.expectation` its derivatives. The package hands it in from the layer above.
differentiate: Callable[..., object]
