import gc
import multiprocessing
import os
from functools import cache

import pytest
from fake_ionq import Service
from hypothesis import HealthCheck, settings

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["MPLBACKEND"] = "Agg"
# Each of JAX's tiny programs runs a few times, so optimising it costs more than it saves.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
# The libraries hold millions of objects, which the collector would otherwise keep walking through.
gc.set_threshold(50_000, 20, 100)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def processes():
    """Starts clean processes from one that has imported the package, which takes seconds."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["qmegs_pl.estimator", "qmegs_pl.sources.hadamard", "distributed", "pytest"]
    )
    return context


@cache
def aws_models():
    """The descriptions of AWS's services, which each new session would parse again."""
    from botocore.loaders import create_loader

    return create_loader()


@pytest.fixture
def ionq(monkeypatch):
    """Points the IonQ plugin's real HTTP client at a loopback service."""
    service = Service()
    monkeypatch.setattr("pennylane_ionq.api_client.APIClient.BASE_URL", service.url)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.delenv("PENNYLANE_IONQ_API_KEY", raising=False)
    monkeypatch.setenv("IONQ_API_KEY", "dummy-key-1234")
    yield service
    service.close()


@pytest.fixture
def braket(monkeypatch, tmp_path):
    """Points every AWS client at a loopback service, with dummy keys."""
    import fake_braket

    service = fake_braket.Service()
    monkeypatch.setattr("botocore.session.create_loader", lambda path: aws_models())
    for name in [name for name in os.environ if name.startswith(("AWS_", "AMZN_", "BRAKET_"))]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": service.url,
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        "AWS_ACCESS_KEY_ID": "dummy-id",
        "AWS_SECRET_ACCESS_KEY": "dummy-key-1234",
        "AWS_REGION": fake_braket.REGION,
        "AWS_MAX_ATTEMPTS": "1",
        "NO_PROXY": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    yield service
    service.close()


@pytest.fixture
def ibm(monkeypatch):
    """IBM's real service, backend, Sampler and job classes, over a stub of their HTTP client."""
    import fake_ibm

    client = fake_ibm.Client()
    monkeypatch.setattr("qiskit_ibm_runtime.QiskitRuntimeService", lambda **_: client.runtime)
    monkeypatch.setattr("qmegs_pl.vendors.ibm.IBMService.pause", 0.0)
    return client
