import os
import threading

import pytest
from fake_ionq import Service
from hypothesis import HealthCheck, settings

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture
def ionq(monkeypatch):
    """Points the IonQ plugin's real HTTP client at a loopback service."""
    service = Service()
    threading.Thread(target=service.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr("pennylane_ionq.api_client.APIClient.BASE_URL", service.url)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.delenv("PENNYLANE_IONQ_API_KEY", raising=False)
    monkeypatch.setenv("IONQ_API_KEY", "dummy-key-1234")
    yield service
    service.shutdown()
    service.server_close()
