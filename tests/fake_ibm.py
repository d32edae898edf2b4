"""A stub of the HTTP client under IBM's runtime service, which runs each job on Aer."""

import json
from contextlib import contextmanager

import requests
from fake_queue import Queue, Refusal
from qiskit.primitives import BackendSamplerV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, RuntimeEncoder
from qiskit_ibm_runtime.accounts import Account
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

KEY = "dummy-key-1234"


class Runtime(QiskitRuntimeService):
    def __new__(cls, client):
        return object.__new__(cls)

    def __init__(self, client):
        self._active_api_client, self._api_clients = client, {}
        self._channel = "ibm_quantum_platform"
        self._account = Account.create_account(self._channel, KEY)
        self.machine = IBMBackend(client.model.configuration(), self, client, client._instance)

    def _check_instance_usage(self):
        pass

    def _create_backend_obj(self, *args, **options):
        return self.machine


@contextmanager
def as_the_client_raises():
    try:
        yield
    except Refusal as refusal:
        if refusal.status is None:
            raise RequestsApiError("Connection aborted") from requests.ConnectionError()
        raise RequestsApiError(f"Refused {KEY}", refusal.status) from None


class Client(Queue):
    def __init__(self, instance="crn:v1:stub"):
        super().__init__()
        self._instance = instance
        self.model = FakeManilaV2()
        self.runtime = Runtime(self)

    def backend_properties(self, *args, **options):
        self.model.properties()
        return self.model._load_json(self.model.props_filename)

    def backend_configuration(self, *args, **options):
        return self.model._load_json(self.model.conf_filename)

    def backend_status(self, name):
        up = {"operational": True, "pending_jobs": 0, "status_msg": "active"}
        return {"backend_name": name, "backend_version": "1", **up}

    def program_run(self, params, job_tags, backend_name, **options):
        job = {"pubs": params["pubs"], "options": params["options"], "tags": job_tags}
        shots = [pub.shots for pub in params["pubs"]]
        with as_the_client_raises():
            try:
                return {"id": self.submit(dict(job), shots)["id"], "backend": backend_name}
            except Refusal as refusal:
                if refusal.status != 502:
                    raise
            # The real client posts again after a server's error.
            return {"id": self.submit(job, shots)["id"], "backend": backend_name}

    def job_get(self, job_id, **options):
        with as_the_client_raises():
            return self.told(self.poll(job_id))

    def jobs_get(self, job_tags, **options):
        with as_the_client_raises():
            jobs = [self.told(job) for job in self.listed() if set(job_tags) <= set(job["tags"])]
        return {"jobs": jobs, "count": len(jobs)}

    def job_cancel(self, job_id):
        with as_the_client_raises():
            self.cancel(job_id)

    def job_results(self, job_id):
        with as_the_client_raises():
            job = self.read(job_id)
        if job["status"] != "completed":
            return job["reason"]
        options = {"seed_simulator": job["number"] + 1}
        sampler = BackendSamplerV2(backend=AerSimulator(), options=options)
        return json.dumps(sampler.run(job["pubs"]).result(), cls=RuntimeEncoder)

    def told(self, job):
        state = {"status": job["status"].title()}
        state |= {"reason": job["reason"]} if job["status"] == "failed" else {}
        where = {"backend": self.runtime.machine.name, "program": {"id": "sampler"}}
        return {"id": job["id"], "state": state, "tags": job["tags"], **where}
