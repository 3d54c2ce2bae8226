"""The embedded Prefect server's own process: `python -m liftsift.flows.runtime.embedded_server_process [PORT]`.

It prints its port once it is ready, and shuts down cleanly when its standard input closes. That also happens if the
parent is killed, so no server is ever left behind.
"""

import os
import socket
import sys
import threading
import time

import uvicorn
from filelock import FileLock

from liftsift.fast_startup import reduce_garbage_collection


def main() -> None:
    """Run a Prefect server on the loopback address until standard input closes."""
    reduce_garbage_collection()
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    # Standard output is reserved for the port. Anything else that is printed goes to standard error.
    port_pipe = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    port = int(sys.argv[1]) if len(sys.argv) > 1 else None
    listener = socket.create_server(("127.0.0.1", port or 0))
    app = create_app(ephemeral=port is None, final=True)
    # Prefect's clients reuse a connection for 25 seconds. Closing it sooner could cut off a request as it is sent.
    config = uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=10, timeout_keep_alive=60)
    server = uvicorn.Server(config)
    server_thread = threading.Thread(target=server.run, args=([listener],), daemon=True)

    def stop_when_stdin_closes() -> None:
        sys.stdin.read()
        server.should_exit = True

    threading.Thread(target=stop_when_stdin_closes, daemon=True).start()
    # Without the lock, two first runs at once would both try to create the database.
    with FileLock(get_current_settings().home / "liftsift-start.lock"):
        server_thread.start()
        while server_thread.is_alive() and not server.started:
            time.sleep(0.02)
    with port_pipe:
        if server.started:
            port_pipe.write(f"{listener.getsockname()[1]}\n")
    server_thread.join()
    # Everything is written by now, and tearing down the interpreter would keep the user waiting.
    os._exit(0 if server.started else 1)


if __name__ == "__main__":
    main()
