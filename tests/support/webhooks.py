"""A webhook on loopback, and an experiment that alerts it."""

import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd

from support import write_spec

TOKEN = "hunter2token"


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        message, hook = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.server
        hook.arrived.set()
        hook.requests += 1
        if hook.status is None:
            hook.released.wait(120)
            return
        time.sleep(hook.delay)
        status = 400 if hook.refuses(message) else hook.status
        if status == 200:
            hook.messages.append(message.get("text") or f"{message['title']}\n{message['message']}")
            hook.payloads.append(message)
        self.send_response(status)
        self.end_headers()

    def do_GET(self):
        self.server.beats += 1
        self.send_response(200)
        self.end_headers()

    def log_message(self, *args):
        pass


@contextmanager
def webhook():
    """It answers with its `status`, or with None hangs, unless it `refuses`. `messages` are those it accepted."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as hook:
        hook.messages, hook.status, hook.arrived, hook.released = [], 200, threading.Event(), threading.Event()
        hook.payloads, hook.requests, hook.beats, hook.refuses = [], 0, 0, lambda message: False
        hook.delay = 0
        hook.url = f"json://127.0.0.1:{hook.server_port}/{TOKEN}"
        threading.Thread(target=hook.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield hook
        finally:
            hook.released.set()
            hook.shutdown()


def experiment(folder, urls, effect=1.0, first="2026-03-01", file="shop.yaml", **keys):
    """Units arrive for ten days, each with one order in the hour of its exposure."""
    rng, number = np.random.default_rng(0), np.arange(2000)
    at = pd.Timestamp(first) + pd.to_timedelta(number * 432, unit="s")
    arm = np.where(number % 2, "b", "a")
    pd.DataFrame({"id": number, "arm": arm, "at": at}).to_csv(folder / "units.csv", index=False)
    amount = (rng.normal(10, 1, 2000) + effect * (arm == "b")).round(2)
    pd.DataFrame({"id": number, "at": at, "amount": amount}).to_csv(folder / "orders.csv", index=False)
    spec = {
        "units": {"path": "units.csv", "id": "id", "variant": "arm", "time": "at"},
        "events": {"orders": {"path": "orders.csv", "id": "id", "time": "at"}},
        "control": "a",
        "end": (pd.Timestamp(first) + pd.Timedelta(days=9)).date(),
        "planned_units": 2000,
        "metrics": {"revenue": {"events": "orders", "aggregate": "sum", "column": "amount"}},
        "alerts": {"urls": urls},
    }
    return write_spec(folder / file, spec | keys)


def prefect_api(address):
    """While its SQLite file is being written, a server answers 503. Prefect's own client then tries again."""
    from prefect.client.base import PrefectHttpxSyncClient

    return PrefectHttpxSyncClient(base_url=address, timeout=60)


def eventually(condition, seconds=400):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.5)
    return found
