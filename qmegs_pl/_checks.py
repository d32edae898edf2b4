"""Checks of arguments at the public edge. Each returns the value in its plain form."""

import numbers
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
Window: TypeAlias = tuple[float, float]
Labels: TypeAlias = tuple[Hashable, ...]

# Keeps the rows of one experiment, and the fit's work arrays, within a few GiB.
MAX_SAMPLES = 5_000_000
# Counts stay exact in float64, and inside the range of NumPy's hypergeometric sampler.
MAX_SHOTS = 10**9 - 1


def real(name: str, value: object) -> float:
    """A finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a real number, but got {value!r}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite, but got {value!r}.")
    return float(value)


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """A finite number above zero."""
    number = real(name, value)
    if number < 0 or (number == 0 and not or_zero):
        kind = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be {kind}, but got {value!r}.")
    return number


def fraction(name: str, value: object, *, closed: bool = False) -> float:
    """A number between 0 and 1."""
    number = real(name, value)
    if not (0 <= number <= 1 if closed else 0 < number < 1):
        raise ValueError(f"{name} must lie between 0 and 1, but got {value!r}.")
    return number


def count(name: str, value: object, *, most: int | None = None) -> int:
    """A whole number from 1 up."""
    number = real(name, value)
    if number < 1 or number != int(number):
        raise ValueError(f"{name} must be a positive integer, but got {value!r}.")
    if most is not None and number > most:
        raise ValueError(f"{name} is {value!r}, past the limit of {most:,}.")
    return int(number)


def shots(value: object) -> int:
    """Shots for each circuit, with 0 standing for None: exact means."""
    return 0 if value is None else count("shots", value, most=MAX_SHOTS)


def choice(name: str, value: object, options: tuple[object, ...]) -> None:
    """One of a few options."""
    if not np.isscalar(value) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, but got {value!r}.")


def finite_array(name: str, values: object, dtype: type = float) -> Array:
    """A new array of finite numbers, of any shape."""
    try:
        array = np.array(values)
        if dtype is float and np.iscomplexobj(array):
            raise TypeError("they are complex")
        array = array.astype(dtype, copy=False)
    except (TypeError, ValueError) as error:
        kind = "real numbers" if dtype is float else "numbers"
        raise ValueError(f"{name} must be {kind}: {error}.") from None
    if not np.isfinite(array).all():
        index = int(np.argmin(np.isfinite(array).ravel()))
        raise ValueError(
            f"{name} must be finite (no NaN or infinity), "
            f"but entry {index} is {array.ravel()[index]}."
        )
    return array


def vector(name: str, values: object, dtype: type = float) -> Array:
    """A new one-dimensional array of finite numbers. A scalar counts as one entry."""
    array = np.atleast_1d(finite_array(name, values, dtype))
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {array.shape}.")
    return array


def whole_times(times: Array) -> None:
    """Times that a black box can run."""
    fractional = times[times != np.round(times)]
    if fractional.size:
        raise ValueError(
            f"This source runs integer powers only, but got the fractional time {fractional[0]}."
        )


def window(value: object) -> Window:
    """An energy range."""
    edges = vector("window", value)
    if edges.size != 2 or edges[0] >= edges[1]:
        raise ValueError(f"window must be (low, high) with low < high, but got {value!r}.")
    return float(edges[0]), float(edges[1])


def generator(random_state: Seed) -> np.random.Generator:
    """A generator from any of scikit-learn's and NumPy's forms of seed."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**32, size=4, dtype=np.uint64))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            "random_state must be None, a non-negative integer or a NumPy generator, "
            f"but got {random_state!r}."
        ) from None
