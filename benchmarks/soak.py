"""Twenty experiments through sixty days of real sweeps, while webhooks fail, specs break, logs stall and sweeps die.

Some webhooks answer slowly, and a database hangs. Then `serve` is stopped across a due time. It needs the
`postgres` extra.
The alerts that are due come from the published results and the simulated faults, not from liftsift's record.
"""

import hashlib
import json
import multiprocessing
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import yaml
from common import table

EXPERIMENTS, DAYS, LENGTH, UNITS = 20, 60, 14, 1400
START, DAY = pd.Timestamp("2026-03-01"), pd.Timedelta(days=1)
SLOW_SECONDS, SLOW_PROPORTION = 6, 0.1
KINDS = {
    "significant": "is significantly better",
    "final": "Final verdict",
    "stale": "The data is stale",
    "fresh again": "Recovered: the data is fresh",
    "failed": "The readout failed",
    "runs again": "Recovered: the (readout runs|spec is valid)",
}


@dataclass
class Experiment:
    """Days are counted from the soak's first. Every other address is written out, and so cannot be stored."""

    number: int
    first: int
    stalled: range
    broken: range
    was_seen_broken: bool = False

    @property
    def name(self) -> str:
        return f"test-{self.number}"

    def write(self, folder: Path, day: int, port: int) -> None:
        rng, number = np.random.default_rng(self.number), np.arange(UNITS)
        at = START + (self.first + LENGTH * number / UNITS) * DAY
        rows = pd.DataFrame({"id": number, "arm": np.where(number % 2, "b", "a"), "at": at.astype("datetime64[s]")})
        rows["amount"] = rng.normal(10, 1, UNITS) + 0.4 * (number % 2) * (self.number % 3 > 0)
        through = START + (self.stalled.start if day in self.stalled else day + 1) * DAY
        rows[["id", "arm", "at"]].to_csv(folder / f"units{self.number}.csv", index=False)
        rows[rows["at"] < through].drop(columns="arm").to_csv(folder / f"orders{self.number}.csv", index=False)
        os.environ[variable := f"HOOK{self.number}"] = url = f"json://127.0.0.1:{port}/{self.name}"
        spec = {
            "name": self.name,
            "units": {"path": f"units{self.number}.csv", "id": "id", "variant": "arm", "time": "at"},
            "events": {"orders": {"path": f"orders{self.number}.csv", "id": "id", "time": "at"}},
            "control": "a",
            "end": (START + (self.first + LENGTH - 1) * DAY).date(),
            "planned_units": UNITS,
            "metrics": {"revenue": {"events": "orders", "aggregate": "sum", "column": "amount"}},
            "alerts": {"urls": [url if self.number % 2 else f"${{{variable}}}"]},
        }
        if hangs := day in self.broken and self.number % 3 == 0:
            hung = {"path": None, "database": "${HUNG_DATABASE}", "table": "orders", "connect_timeout": "1s"}
            spec["events"]["orders"] = {key: value for key, value in (spec["events"]["orders"] | hung).items() if value}
        text = yaml.safe_dump(spec)
        if day in self.broken and not hangs:
            text = text.replace("control: a", "control: [a") if self.number % 2 else "units: ["
        (folder / f"spec{self.number}.yaml").write_text(text)


@dataclass
class Hooks:
    """`received` has each message's hook and text. The `victim` is killed while it waits for an answer."""

    rng: np.random.Generator
    down: set[str] = field(default_factory=set)
    flaky: float = 0.0
    victim: int | None = None
    received: list[tuple[str, str]] = field(default_factory=list)
    refused: int = 0
    slow: int = 0
    interrupted: int = 0

    def handler(self) -> type[BaseHTTPRequestHandler]:
        hooks = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                message, name = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.path[1:]
                is_refused = name in hooks.down or hooks.rng.random() < hooks.flaky
                hooks.refused += is_refused
                hooks.received += [(name, message["message"])] * (not is_refused)
                if hooks.victim and not is_refused:
                    kill(hooks.victim)
                    hooks.victim = None
                    hooks.interrupted += 1
                if not is_refused and hooks.rng.random() < SLOW_PROPORTION:
                    hooks.slow += 1
                    time.sleep(SLOW_SECONDS)
                with suppress(OSError):
                    self.send_response(503 if is_refused else 200)
                    self.end_headers()

            def log_message(self, *args: object) -> None:
                pass

        return Handler


def kill(pid: int) -> None:
    with suppress(ProcessLookupError):
        os.kill(pid, signal.SIGKILL)


def sweep(folder: Path, day: int, environment: dict[str, str]) -> None:
    os.environ.update(environment)
    for descriptor in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    from liftsift.flows.sweep import sweep_flow

    sweep_flow(folder / "specs", folder / "readouts", str((START + day * DAY).date()), return_state=True)


def digests(out: Path) -> dict[Path, str]:
    return {
        run: hashlib.sha256(b"".join(file.read_bytes() for file in sorted(run.iterdir()))).hexdigest()
        for run in out.glob("*/2*")
    }


def play(folder: Path, experiments: list[Experiment], hooks: Hooks, port: int) -> tuple[int, dict[Path, str]]:
    """The number of kills, and each run as it was when first seen. The last day is calm."""
    context, rng = multiprocessing.get_context("forkserver"), np.random.default_rng(1)
    context.set_forkserver_preload(["great_expectations", "liftsift.flows.sweep"])
    kills, seen, usual = 0, dict[Path, str](), 3.0
    for day in range(DAYS):
        is_calm = day == DAYS - 1
        for each in (each for each in experiments if each.first <= day):
            each.write(folder / "specs", day, port)
        down = {each.name for each in experiments if rng.random() < (0.7 if each.name in hooks.down else 0.15)}
        hooks.down, hooks.flaky = (set(), 0) if is_calm else (down, 0.1)
        fate = "lives" if is_calm else rng.choice(["lives", "dies", "dies on sending"], p=[0.6, 0.3, 0.1])
        (process := context.Process(target=sweep, args=(folder, day, dict(os.environ)))).start()
        began, hooks.victim = time.monotonic(), process.pid if fate == "dies on sending" else None
        process.join(rng.uniform(0, usual) if fate == "dies" else None)
        if process.is_alive():
            process.kill()
            process.join()
        if process.exitcode:
            assert process.exitcode == -signal.SIGKILL
            kills += 1
        else:
            usual = time.monotonic() - began
            for each in experiments:
                each.was_seen_broken |= day in each.broken
        seen = digests(folder / "readouts") | seen
    return kills, seen


def restart_across_due_time(folder: Path, port: int) -> Experiment:
    """Serve one more experiment, stop before its daily run is due, and start again after that."""
    (specs := folder / "served").mkdir()
    (late := Experiment(EXPERIMENTS, 0, range(0), range(0))).write(specs, DAYS, port)
    due, log = pd.Timestamp.now("UTC").ceil("min") + pd.Timedelta(minutes=1), folder / "serve.log"
    with (specs / f"spec{late.number}.yaml").open("a") as spec:
        spec.write(f'schedule: "{due.minute} {due.hour} * * *"\n')
    line = [sys.executable, "-m", "liftsift", "serve", specs, "--out", folder / "readouts", "--report-port", "0"]
    for words in ("runs on the schedule", "no longer scheduled"):
        with log.open("w") as file, subprocess.Popen(line, stdout=file, stderr=file) as serve:
            for _ in range(120):
                if words in log.read_text():
                    break
                time.sleep(1)
            time.sleep(SLOW_SECONDS + 5)
            serve.terminate()
        assert words in log.read_text(), log.read_text()
        time.sleep(max((due - pd.Timestamp.now("UTC")).total_seconds() + 1, 0))
    return late


def alerts_due(out: Path, each: Experiment) -> set[str]:
    found = {"failed", "runs again"} if each.was_seen_broken else set()
    for file in sorted(out.glob(f"{each.name}/2*/results.json")):
        results = json.loads(file.read_text())
        is_stale = any(check["name"] == "freshness" and check["status"] == "warn" for check in results["checks"])
        found |= {"stale"} if is_stale else {"fresh again"} if "stale" in found else set()
        is_better = any(row["headline"] and row["significant"] and row["effect"] > 0 for row in results["effects"])
        found |= {"final"} if results["look"] == "final" else {"significant"} if is_better else set()
    assert "final" in found
    return found


def main(folder: Path) -> None:
    (folder / "specs").mkdir()
    (folder / "tmp").mkdir()
    os.environ |= {"PREFECT_HOME": str(folder / "prefect"), "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
    os.environ |= {"DO_NOT_TRACK": "1", "TMPDIR": str(folder / "tmp")}
    import liftsift
    from liftsift.flows.runtime.embedded_server import embedded_server

    rng, out = np.random.default_rng(0), folder / "readouts"

    def spell(first: int, days: int) -> range:
        return range(begin := first + int(rng.integers(3, LENGTH - 5)), begin + days * (rng.random() < 0.7))

    experiments = [Experiment(n, 2 * n, spell(2 * n, 4), spell(2 * n, 2)) for n in range(EXPERIMENTS)]
    hooks = Hooks(rng)
    with (
        ThreadingHTTPServer(("127.0.0.1", 0), hooks.handler()) as server,
        socket.create_server(("127.0.0.1", 0)) as silent,
        embedded_server() as prefect,
    ):
        os.environ["HUNG_DATABASE"] = f"postgresql://analyst@127.0.0.1:{silent.getsockname()[1]}/shop"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        os.environ["PREFECT_API_URL"] = prefect.wait_for_url()
        kills, seen = play(folder, experiments, hooks, server.server_port)
        experiments.append(restart_across_due_time(folder, server.server_port))

    due = {(each.name, kind) for each in experiments for kind in alerts_due(out, each)}
    arrived = Counter[tuple[str, str]]()
    for name, text in hooks.received:
        for kind, words in KINDS.items():
            # A finding is rightly sent again once its withheld verdict stands.
            if re.search(words, text) and (kind, True) != ("significant", "withh" in text):
                arrived[name, kind] += 1
    repeats = {key: count - 1 for key, count in arrived.items()}
    now = digests(out)
    rows = {
        "Runs published": len([liftsift.read_readout(run) for run in now]),
        "Runs that changed or vanished": sum(now.get(run) != digest for run, digest in seen.items()),
        "Sweeps killed": kills,
        "Of those, while a webhook had a message": hooks.interrupted,
        "Messages refused": hooks.refused,
        "Messages accepted slowly": hooks.slow,
        "Alerts of a hung database": sum("`connect_timeout`" in text for _, text in hooks.received),
        "Alerts due": len(due),
        "Of those, never arrived": len(missing := sorted(due - set(arrived))),
        "Repeats": sum(repeats.values()),
        "Temporary folders left": len(list(folder.glob("tmp/liftsift-*"))),
    }
    table(["", "Number"], rows.items())
    for name in {name for name, _ in (*missing, *(key for key, n in repeats.items() if n))}:
        print(name, missing, *(text for hook, text in hooks.received if hook == name), sep="\n\n")


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        main(Path(name))
