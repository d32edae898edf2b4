"""Tells apart two of a user's sources whose ``repr`` is the same, by what they hold."""

from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from numbers import Integral, Number
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy.sparse

from ..execution.experiment import digest
from ..io.checkpoint import PARAMETER
from ..signal import Signal

# Objects are followed this many levels down. Below that lie a vendor's client and its sockets.
_MOST_LEVELS = 4


def is_vague(value: object) -> bool:
    """Whether its repr may leave something out.

    Python's default does, as do those of long arrays and sparse matrices. A dataclass's is made of
    its fields' own, which nobody chose for the purpose.
    """
    return is_dataclass(value) or any(mark in repr(value) for mark in ("<", "..."))


def attributes(source: object) -> dict[str, str]:
    """A digest of each value that a source holds, by its dotted name.

    Those of real numbers, arrays and our own sources begin with `PARAMETER`.
    """
    members = _members(source)
    if _is_our_source(source):
        # What it inherits is known to the checkpoint already.
        members = {name: each for name, each in members.items() if not str(name).startswith("_")}
    return dict(_digests(members, "", _MOST_LEVELS))


def _digests(value: Any, name: str, levels: int) -> Iterator[tuple[str, str]]:
    if scipy.sparse.issparse(value):
        entries = value.tocoo()
        yield name, PARAMETER + digest([entries.row, entries.col, entries.data])
    elif _is_numeric_array(value):
        yield name, PARAMETER + digest(np.asarray(value))
    elif isinstance(value, Number) and not isinstance(value, Integral):
        yield name, PARAMETER + digest(np.array([value], complex))
    elif _is_our_source(value):
        experiment = value._experiment(None)
        yield name, PARAMETER + digest([experiment.identity(), experiment.settings()])
    elif isinstance(value, str | bytes | Integral | None | type | ModuleType):
        yield name, digest(getattr(value, "__name__", value))
    elif isinstance(value, list | tuple):
        items = [each for item in value for _, each in _digests(item, "", levels - 1) if levels > 0]
        yield name, PARAMETER * any(each.startswith(PARAMETER) for each in items) + digest(items)
    elif isinstance(value, Mapping | Signal) or is_vague(value):
        for key, member in _members(value).items() if levels > 0 else ():
            yield from _digests(member, f"{name}.{key}".lstrip("."), levels - 1)
    else:
        yield name, digest(repr(value))


def _is_numeric_array(value: Any) -> bool:
    if not hasattr(type(value), "__array__") or isinstance(value, Number):
        return False
    try:
        return np.asarray(value).dtype.kind in "biufc"
    except (TypeError, ValueError, RuntimeError):
        # It is being differentiated, or lies on another device.
        return False


def _is_our_source(value: object) -> bool:
    return hasattr(type(value), "_experiment")


def _members(value: object) -> Mapping[Any, object]:
    if isinstance(value, Mapping):
        return value
    if isinstance(value, MethodType):
        return {"self": value.__self__}
    if isinstance(value, FunctionType):
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        own = {"constants": value.__code__.co_consts, "defaults": value.__defaults__}
        # An empty cell is that of a variable which is not yet set.
        closed = {name: cell.cell_contents for name, cell in cells if "empty" not in repr(cell)}
        return {**closed, **own}
    slots = (name for kind in type(value).__mro__ for name in getattr(kind, "__slots__", ()))
    held = {name: getattr(value, name, None) for name in slots}
    return _shared(type(value)) | held | getattr(value, "__dict__", {})


def _shared(kind: type) -> dict[str, object]:
    """The public values that a class holds for all its instances."""
    return {
        name: value
        for base in reversed(kind.__mro__)
        for name, value in vars(base).items()
        if not (name.startswith("_") or hasattr(value, "__get__"))
    }
