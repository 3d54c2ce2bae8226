"""`liftsift serve` in a process of its own."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

from webhooks import eventually, prefect_api


def descendants(pid):
    """Each one's command line, by its process id."""
    found = {}
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            for child in map(int, children.read_text().split()):
                found |= {child: Path(f"/proc/{child}/cmdline").read_text()} | descendants(child)
    return found


def kill(*pids):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


class Serving:
    def __init__(self, process, log, api):
        self.process, self.log = process, log
        self.api = prefect_api(api or self.says(r"PREFECT_API_URL=(\S+)")[1])
        self.site = self.says(r"Readouts: (\S+)")[1]

    def says(self, pattern):
        def logged():
            assert self.process.poll() is None, self.log.read_text()
            return re.search(pattern, self.log.read_text())

        return eventually(logged)

    def runs(self):
        return self.api.post("flow_runs/filter").json()

    def states(self):
        return sorted(run["state_name"] for run in self.runs())

    def deployment(self, name="shop"):
        return self.api.get(f"deployments/name/liftsift-readout/{name}").json()

    def start_run(self, at=None, **parameters):
        state = {"type": "SCHEDULED", "state_details": {"scheduled_time": at and at.isoformat()}}
        self.api.post(
            f"deployments/{self.deployment()['id']}/create_flow_run", json={"parameters": parameters, "state": state}
        )

    def children(self, *, server):
        return [pid for pid, line in descendants(self.process.pid).items() if ("server_process" in line) == server]

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(120) == 0
        assert "Traceback" not in self.log.read_text()


@contextmanager
def serving(here, *options, api=None):
    """It serves specs/, on the Prefect server at `api`, or else on a database in the same folder."""
    line = [sys.executable, "-m", "liftsift", "serve", "specs", "--port", "0", "--report-port", "0", *options]
    with (log := here / "log.txt").open("w") as file:
        process = subprocess.Popen(
            line,
            stdout=file,
            stderr=file,
            env={**os.environ, "PREFECT_HOME": str(here / "prefect"), **({"PREFECT_API_URL": api} if api else {})},
        )
    try:
        yield Serving(process, log, api)
    finally:
        kill(*descendants(process.pid), process.pid)
        process.wait()
        print(log.read_text())
