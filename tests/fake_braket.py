"""A stand-in for an AWS session, which runs each task on Braket's local simulator."""

import json
from types import SimpleNamespace

from braket.default_simulator import StateVectorSimulator
from braket.ir.openqasm import Program

REGION = "us-east-1"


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
        properties = json.loads(StateVectorSimulator().properties.json())
        properties["service"] |= {"shotsRange": self.shots, "getTaskPollIntervalMillis": 1}
        sets = properties["action"].pop("braket.ir.openqasm.program_set")
        if self.program_sets:
            sets |= {"maximumExecutables": self.program_sets, "maximumTotalShots": 10_000}
            properties["action"]["braket.ir.openqasm.program_set"] = sets
        return {
            "deviceName": "stub",
            "deviceStatus": "ONLINE",
            "deviceType": "QPU",
            "providerName": "stub",
            "deviceCapabilities": json.dumps(properties),
        }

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
        result = StateVectorSimulator().run(Program.parse_raw(task["action"]), task["shots"])
        # The simulator leaves the expectation to be computed from the shots.
        asked = [{"type": json.loads(kind.json()), "value": 0} for kind in result.resultTypes]
        record = json.loads(result.json())
        zs = [1 - 2 * int(shot[asked[0]["type"]["targets"][0]]) for shot in record["measurements"]]
        asked[0]["value"] = sum(zs) / len(zs)
        return json.dumps({**record, "resultTypes": asked})
