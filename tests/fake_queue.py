"""The queue and the till behind each vendor's fake, with their bad days."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Refusal(Exception):
    """An HTTP status to answer with, or None to hang up."""

    def __init__(self, status):
        self.status = status


class Queue:
    """A job waits until it has been asked after ``wait`` times, and is billed for what then runs.

    Attributes:
        posts: What befalls the coming submissions: None for nothing, a status that turns one away,
            "hang up" or "502" after it is accepted, or its ending "failed", "cancelled" or "half".
        polls, lists: The statuses to give the coming requests about a job, or for the list.
        lag: How many lists a new job is missing from.
        room: The most jobs that may wait at once.
        log: The kind of each request.
        deleted: The ids of jobs that the vendor no longer knows.
        lost_shots: How many fewer shots a circuit returns than were asked for.
    """

    prefix, reason = "job-", "The quota is spent"

    def __init__(self):
        self.jobs, self.posts, self.polls, self.lists, self.log = [], [], [], [], []
        self.wait, self.lag, self.room = 2, 0, float("inf")
        self.deleted, self.lost_shots, self.n_lists = set(), 0, 0

    def submit(self, job, shots):
        self.log.append("post")
        fate = self.posts.pop(0) if self.posts else None
        if isinstance(fate, int):
            raise Refusal(fate)
        if len(self.waiting) >= self.room:
            raise Refusal(402)
        number = len(self.jobs)
        job |= {"number": number, "id": f"{self.prefix}{number}", "status": "queued", "fate": fate}
        job |= {"each": shots, "ran": [False] * len(shots), "asked": 0, "hidden": self.lag}
        job["time"] = time.time()
        self.jobs.append(job)
        job["reason"] = self.reason
        if fate in ("hang up", "502"):
            raise Refusal(502 if fate == "502" else None)
        return job

    def read(self, name):
        if self.polls and (fault := self.polls.pop(0)):
            raise Refusal(fault)
        if name in self.deleted:
            raise Refusal(404)
        return self.jobs[int(name.removeprefix(self.prefix))]

    def poll(self, name):
        self.log.append("poll")
        job = self.read(name)
        job["asked"] += 1
        if job["asked"] >= self.wait:
            self.run(job)
        return job

    def run(self, job):
        if job["status"] == "queued":
            endings = {"failed": "failed", "half": "failed", "cancelled": "cancelled"}
            job["status"] = endings.get(job["fate"], "completed")
            job["ran"] = [
                job["status"] == "completed" or (job["fate"] == "half" and k % 2 == 1)
                for k in range(len(job["each"]))
            ]

    def listed(self):
        self.n_lists += 1
        if self.lists and (fault := self.lists.pop(0)):
            raise Refusal(fault)
        for job in self.jobs:
            job["hidden"] -= 1
        return [job for job in self.jobs if job["hidden"] < 0]

    def cancel(self, name):
        job = self.read(name)
        if job["status"] != "queued":
            raise Refusal(409)
        job["status"] = "cancelled"
        return job

    @property
    def waiting(self):
        return [job for job in self.jobs if job["status"] == "queued"]

    def billed(self, jobs=None):
        """The shots that are paid for, once every job that was left waiting has run."""
        for job in self.waiting:
            self.run(job)
        jobs = self.jobs if jobs is None else jobs
        return sum(n * ran for job in jobs for n, ran in zip(job["each"], job["ran"], strict=True))

    @property
    def submitted(self):
        return sum(sum(job["each"]) for job in self.jobs)


class Loopback(Queue, ThreadingHTTPServer):
    def __init__(self):
        Queue.__init__(self)
        ThreadingHTTPServer.__init__(self, ("127.0.0.1", 0), self.routes)
        self.url, self.lock = f"http://127.0.0.1:{self.server_port}", threading.Lock()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        try:
            with self.server.lock:
                status, content, headers = (
                    200,
                    self.route(self.command, json.loads(body or "{}")),
                    {},
                )
        except Refusal as refusal:
            if refusal.status is None:
                return
            status, (content, headers) = refusal.status, self.refusal(refusal)
        body = json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content-Length": str(len(body)), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = do_PUT = answer

    def log_message(self, *args):
        pass
