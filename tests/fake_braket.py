"""Stand-ins for Braket, which run each task on its local simulator.

`Service` is a loopback server for the real AWS clients. `Session` is a bare stub of a session,
whose tasks end at once and cannot be searched for.
"""

import json
from functools import cache
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

import numpy as np
from braket.default_simulator import StateVectorSimulator
from braket.ir.openqasm import Program
from fake_queue import Handler, Loopback, Refusal

REGION = "us-east-1"
CODES = {
    400: "ValidationException",
    402: "ServiceQuotaExceededException",
    403: "AccessDeniedException",
    429: "ThrottlingException",
}


class Session:
    """``outcomes`` lists the states in which the coming tasks end. The rest complete."""

    region = REGION
    boto_session = SimpleNamespace(region_name=REGION)

    def __init__(self, shots=(10, 1000), program_sets=None):
        self.tasks, self.outcomes, self.shots, self.program_sets = [], [], shots, program_sets

    def add_braket_user_agent(self, agent):
        pass

    def default_bucket(self):
        return "bucket"

    def get_device(self, arn):
        return describe(self.shots, self.program_sets)

    def create_quantum_task(self, **task):
        task["status"] = self.outcomes.pop(0) if self.outcomes else "COMPLETED"
        self.tasks.append(task)
        number = next(k for k, other in enumerate(self.tasks) if other is task)
        return f"arn:aws:braket:{REGION}:0:quantum-task/{number}"

    def get_quantum_task(self, arn):
        number = arn.rpartition("/")[2]
        task = self.tasks[int(number)]
        where = {"outputS3Bucket": "bucket", "outputS3Directory": number}
        where["queueInfo"] = {"queuePriority": "Normal", "position": "1"}
        where["actionMetadata"] = {"actionType": "braket.ir.openqasm.program"}
        return {**task, **where, "quantumTaskArn": arn, "failureReason": "injected"}

    def retrieve_s3_object_body(self, bucket, key):
        task = self.tasks[int(key.partition("/")[0])]
        return json.dumps(
            result_of(json.loads(task["action"]), task["shots"], int(key.partition("/")[0]))
        )


@cache
def describe(shots, program_sets):
    properties = json.loads(StateVectorSimulator().properties.json())
    properties["service"] |= {"shotsRange": shots, "getTaskPollIntervalMillis": 1}
    sets = properties["action"].pop("braket.ir.openqasm.program_set")
    if program_sets:
        sets |= {"maximumExecutables": program_sets, "maximumTotalShots": 10_000}
        properties["action"]["braket.ir.openqasm.program_set"] = sets
    return {
        "deviceName": "stub",
        "deviceStatus": "ONLINE",
        "deviceType": "QPU",
        "providerName": "stub",
        "deviceCapabilities": json.dumps(properties),
    }


def result_of(program, shots, seed):
    # The simulator draws its shots from NumPy's global generator.
    np.random.seed(seed)
    result = StateVectorSimulator().run(Program.parse_obj(program), shots)
    record, asked = json.loads(result.json()), []
    # It leaves the expectation to be computed from the shots.
    for kind in (json.loads(kind.json()) for kind in result.resultTypes):
        zs = [1 - 2 * int(shot[kind["targets"][0]]) for shot in record["measurements"]]
        asked.append({"type": kind, "value": sum(zs) / len(zs)})
    return {**record, "resultTypes": asked}


def files_of_set(task, lost_shots):
    """A program set's result as Braket stores it: a file for each part, named by its parent."""
    result = result_of_set(task, lost_shots)
    files = {"metadata.json": result["taskMetadata"]}
    for k, program in enumerate(result["programResults"]):
        files[f"programs/{k}/program.json"] = program["source"]
        (files[f"programs/{k}/executables/0.json"],) = program["executableResults"]
        paths = {"source": "program.json", "executableResults": ["executables/0.json"]}
        files[f"programs/{k}/results.json"] = program | paths
    paths = [name for name in files if name.endswith("results.json")]
    where = {"s3Location": ["bucket", str(task["number"])], "taskMetadata": "metadata.json"}
    return files | {"results.json": result | where | {"programResults": paths}}


def result_of_set(task, lost_shots):
    def header(name):
        return {"braketSchemaHeader": {"name": f"braket.task_result.{name}", "version": "1"}}

    programs, results = task["action"]["programs"], []
    for k, (program, ran) in enumerate(zip(programs, task["ran"], strict=True)):
        run = result_of(program, task["shots"] // len(programs) - lost_shots, [task["number"], k])
        entry = {name: run[name] for name in ("measurements", "measuredQubits")}
        entry |= header("program_set_executable_result")
        if not ran:
            why = {"failureReason": task["reason"], "retryable": True, "category": "DEVICE"}
            entry = header("program_set_executable_failure") | {"failureMetadata": why}
        executables = {"executableResults": [entry | {"inputsIndex": 0}], "additionalMetadata": {}}
        results.append(header("program_result") | {"source": program} | executables)
    metadata = header("program_set_task_metadata") | {
        "id": task["id"],
        "deviceId": task["deviceArn"],
        "requestedShots": task["shots"],
        "successfulShots": task["shots"] // len(programs) * sum(task["ran"]),
        "programMetadata": [{"executables": [{}]} for _ in programs],
        "totalFailedExecutables": task["ran"].count(False),
    }
    return header("program_set_task_result") | {"programResults": results, "taskMetadata": metadata}


def told(task):
    return {
        "quantumTaskArn": task["id"],
        "status": task["status"].upper(),
        "failureReason": task["reason"] if task["status"] == "failed" else None,
        "outputS3Bucket": "bucket",
        "outputS3Directory": str(task["number"]),
        "tags": task.get("tags", {}),
        "actionMetadata": {"actionType": task["action"]["braketSchemaHeader"]["name"]},
    }


class Routes(Handler):
    def route(self, method, body):
        queue, path = self.server, unquote(urlsplit(self.path).path)
        _, kind, *rest = path.split("/", 2)
        if kind == "device":
            return describe(queue.shots, queue.program_sets)
        if kind == "bucket":
            queue.readers.add(
                self.headers["Authorization"].partition("Credential=")[2].partition("/")[0]
            )
            task = queue.read(queue.jobs[int(rest[0].partition("/")[0])]["id"])
            if not any(task["ran"]):
                raise Refusal(404)
            if "programs" in task["action"]:
                task["files"] = task.get("files") or files_of_set(task, queue.lost_shots)
                return task["files"][rest[0].partition("/")[2]]
            return result_of(task["action"], task["shots"] - queue.lost_shots, task["number"])
        if kind == "quantum-tasks":
            tasks, start = queue.listed(), int(body.get("nextToken", 0))
            more = {"nextToken": str(start + 2)} if start + 2 < len(tasks) else {}
            return {"quantumTasks": [*map(told, tasks[start : start + 2])]} | more
        if method == "POST":
            known = [task for task in queue.jobs if task["clientToken"] == body["clientToken"]]
            action = json.loads(body["action"])
            action = json.loads(action) if isinstance(action, str) else action
            n = len(action.get("programs", [action]))
            task = (
                known[0]
                if known
                else queue.submit(body | {"action": action}, [body["shots"] // n] * n)
            )
            return {"quantumTaskArn": task["id"]}
        if method == "PUT":
            task = queue.cancel(rest[0].removesuffix("/cancel"))
            return {"quantumTaskArn": task["id"], "cancellationStatus": "CANCELLING"}
        return told(queue.poll(rest[0]))

    def refusal(self, refusal):
        code = CODES.get(refusal.status, "InternalServiceException")
        return {"message": "Refused dummy-key-1234"}, {
            "x-amzn-ErrorType": code
        } if refusal.status != 404 else {}


class Service(Loopback):
    routes = Routes
    prefix = f"arn:aws:braket:{REGION}:0:quantum-task/"
    shots, program_sets = (10, 1000), None

    def __init__(self):
        super().__init__()
        #: The access keys with which results were read.
        self.readers = set()
