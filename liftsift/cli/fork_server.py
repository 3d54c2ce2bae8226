"""Starts the process from which workers are forked, which loads the libraries once for all of them."""

import multiprocessing
import os
import sys
from multiprocessing.context import ForkServerContext, SpawnContext
from pathlib import Path

# A process takes seconds to start, which a single readout would not repay.
MIN_ITEMS_PER_WORKER = 2


def start_fork_server_early(folder: Path) -> None:
    """Start the server if a folder seems to have specs for several workers. It loads while this process does."""
    if min(os.cpu_count() or 1, len(list(folder.glob("*.y*ml"))) // MIN_ITEMS_PER_WORKER) > 1:
        start_fork_server()


def start_fork_server() -> "ForkServerContext | SpawnContext":
    """Start the server unless it is running, and return the context in which to create workers.

    Outside Linux the libraries are not safe to fork, so there each worker loads them itself.
    """
    if sys.platform != "linux":
        return multiprocessing.get_context("spawn")
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["liftsift.cli.worker_imports"])
    # Otherwise the server would import a user's file in the current folder, such as secrets.py, in place of a library.
    setting, os.environ["PYTHONSAFEPATH"] = os.environ.get("PYTHONSAFEPATH", ""), "1"
    try:
        forkserver.ensure_running()
    except OSError:  # The temporary folder cannot hold a socket.
        return multiprocessing.get_context("spawn")
    finally:
        os.environ["PYTHONSAFEPATH"] = setting
    return multiprocessing.get_context("forkserver")
