"""Every private name of the vendors' libraries that is used, each because none public will do.

pyproject.toml holds those libraries to the versions that were tested. Check this file before
raising one of those limits.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pennylane.devices import Device


@dataclass(frozen=True, kw_only=True)
class BraketOptions:
    """What the user gave to Braket's plugin, which takes these arguments but does not show them.

    Attributes:
        remote: The SDK's ``AwsDevice``.
        run: The further arguments of its ``run``.
        pause: The seconds between two polls.
    """

    remote: Any
    run: dict[str, Any]
    s3_folder: Any
    pause: float
    timeout: float
    retries: int


def braket_options(device: Device) -> BraketOptions:
    return BraketOptions(
        remote=device._device,
        run=device._run_kwargs,
        s3_folder=device._s3_folder,
        pause=device._poll_interval_seconds,
        timeout=device._poll_timeout_seconds,
        retries=device._max_retries,
    )


def braket_circuit(device: Device, tape: Any, *, with_observables: bool) -> Any:
    """The plugin's translation of a whole tape. Its public ``apply`` translates only the gates."""
    return device._pl_to_braket_circuit(tape, add_observables=with_observables)


def with_aws_session(remote: Any, session: Any) -> Any:
    """An ``AwsDevice`` on another session. Making a new one would ask Braket for it again."""
    twin = copy.copy(remote)
    twin._aws_session = session
    return twin


def loaded_aws_keys(session: Any) -> list[object]:
    """The keys that a session already holds. Asking for them could send it to the network."""
    held = session
    for name in ("boto_session", "_session", "_credentials"):
        held = getattr(held, name, None)
    names = ("access_key", "secret_key", "token", "_access_key", "_secret_key", "_token")
    return [getattr(held, "__dict__", {}).get(name) for name in names]


def sampler_options(device: Device) -> dict[str, Any]:
    """What the user gave to ``qiskit.remote`` for IBM's primitives, which it does not show."""
    return dict(device._kwargs)


def transpile_options(device: Device) -> dict[str, Any]:
    """What the user gave to ``qiskit.remote`` for Qiskit's ``transpile``, likewise."""
    return dict(device._transpile_args)


def ibm_instance(backend: Any) -> tuple[str | None, Any]:
    """The instance that a backend bills, and its HTTP client. The service may be on another."""
    return getattr(backend, "_instance", None), getattr(backend, "_api_client", None)


@contextmanager
def using_ibm_client(runtime: Any, client: Any) -> Iterator[None]:
    """Point IBM's service at one instance. It uses whichever it was last asked about."""
    previous = runtime._active_api_client
    runtime._active_api_client = client
    try:
        yield
    finally:
        runtime._active_api_client = previous


def reads_state_vector(plugin: Any) -> bool:
    """Whether Qiskit's plugin reads its simulator's state and draws the shots itself."""
    return bool(plugin._is_state_backend)


def set_qiskit_backend(plugin: Any, backend: Any, name: str) -> None:
    """Change the plugin's simulator. A new plugin would not have the user's options."""
    plugin._backend = backend
    plugin.backend_name = name
