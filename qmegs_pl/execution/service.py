"""What a vendor's queue must offer: send, find, poll, fetch and cancel."""

import math
import os
import re
import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from .._checks import Array
from ..round import State

_T = TypeVar("_T")
_KEY_VARIABLES = (
    "IONQ_API_KEY",
    "PENNYLANE_IONQ_API_KEY",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "QISKIT_IBM_TOKEN",
)


class VendorError(RuntimeError):
    """A request that failed, told without any key.

    Attributes:
        status: The HTTP status, if there was an answer.
        passing: Whether the same request may succeed later.
    """

    def __init__(self, message: str, status: int | None = None, passing: bool = False) -> None:
        super().__init__(message)
        self.status = status
        self.passing = passing


class Reading(NamedTuple):
    """⟨Z⟩ of one qubit in one circuit, and the shots behind it. Either is NaN if not known."""

    mean: float
    shots: float = math.nan


#: A circuit that is known not to have run. An empty reply tells neither its mean nor its shots.
NOT_RUN = Reading(math.nan, 0)


def new_token() -> str:
    """A job's own name, which holds the time at which it was made."""
    return f"qmegs-t{int(time.time()):08x}{secrets.token_hex(4)}"


def time_of(token: str) -> float:
    """When a token was made, in seconds since 1970. It is 0 for one that does not say."""
    found = re.fullmatch(r"qmegs-t([0-9a-f]{8})[0-9a-f]{8}", token)
    return int(found[1], 16) if found else 0.0


@dataclass(frozen=True)
class Order:
    """Circuits that are ready to go as one job.

    Attributes:
        request: The job in the vendor's own form.
        qubits: The qubit to read in each of its circuits.
        finish: From their readings to our circuits' means, and the share of its shots that each
            got. A transform on the device may make several circuits of one. NaN marks no result.
    """

    request: Any
    qubits: list[int]
    finish: Callable[[list[Reading]], tuple[Array, Array]]


class Service(ABC):
    """One vendor's queue, through the vendor's own client. Call its methods through `ask`.

    Attributes:
        address: What the command needs to reach this queue again. It holds no key.
        pause: The first wait between two requests about the same thing, in seconds.
        timeout: How long the user is willing to wait for a round, in seconds.
        retries: How often the user lets a failed circuit be sent again in one call.
        idempotent: Whether the vendor answers a repeated token with the job it already has.
        reposts: Whether the client itself posts a job again after an error, and so can make two.
    """

    address: dict[str, str]
    pause: float = 0.5
    timeout: float = float("inf")
    retries: int = 0
    idempotent: bool = False
    reposts: bool = False

    @abstractmethod
    def send(self, request: Any, token: str) -> str:
        """Submit a job that is marked with the token, and return its id."""

    @abstractmethod
    def find(self, token: str) -> list[str]:
        """The ids of the vendor's jobs that have this token."""

    @abstractmethod
    def poll(self, id: str) -> tuple[State, str]:
        """A job's state, and the vendor's reason for it."""

    @abstractmethod
    def fetch(self, id: str, qubits: list[int]) -> list[Reading]:
        """The reading of one qubit in each circuit of a job that has ended."""

    @abstractmethod
    def cancel(self, id: str) -> None:
        """Ask for a job to be cancelled. It may still finish."""

    def keys(self) -> list[object]:
        """The secrets that the client holds."""
        return []

    def refused(self, error: VendorError) -> bool:
        """Whether this answer to `send` proves that no job was made."""
        status = error.status or 0
        return 400 <= status < 500 and status != 408 and not self.reposts

    def ask(self, method: Callable[..., _T], *arguments: object) -> _T:
        """Call one of the methods above, and turn any failure into a `VendorError`."""
        try:
            return method(*arguments)
        except Exception as error:
            message = without_keys(f"{type(error).__name__}: {error}", self.keys())
            failure = VendorError(message, *self._diagnose(error))
        # Raised out here, it does not carry the original, whose text may quote a key.
        raise failure

    def _diagnose(self, error: BaseException) -> tuple[int | None, bool]:
        """An error's HTTP status, and whether it may pass."""
        for cause in _causes(error):
            # A client's error holds the status itself, or the response that has it.
            status = getattr(getattr(cause, "response", cause), "status_code", None)
            if isinstance(status, int) and status >= 400:
                return status, status >= 500 or status in (408, 409, 429)
        # The errors of `requests` are OSErrors too.
        return None, any(isinstance(cause, OSError) for cause in _causes(error))


def without_keys(text: str, keys: Iterable[object]) -> str:
    """The text, with these keys and any in the environment blanked. A reply can quote one."""
    for key in (*keys, *map(os.getenv, _KEY_VARIABLES)):
        if key and isinstance(key, str):
            text = text.replace(key, "<key>")
    return text


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
