"""The embedded Prefect server's own process: `python -m liftsift.flows.runtime.embedded_server_process [PORT]`.

It writes its port to standard output once it can answer, and stops in good order when standard input closes. That
also happens if the parent is killed, so no server is ever left behind.
"""

import os
import socket
import sys
import threading
import time

import uvicorn
from filelock import FileLock

from liftsift.fast_startup import spare_the_collector


def main() -> None:
    spare_the_collector()
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    announcement = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    ports = sys.argv[1:]
    listener = socket.create_server(("127.0.0.1", int(ports[0]) if ports else 0))
    app = create_app(ephemeral=not ports, final=True)
    # Prefect's clients reuse a connection for 25 seconds. To close it sooner could cut off a request as it is sent.
    config = uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=10, timeout_keep_alive=60)
    server = uvicorn.Server(config)
    serving = threading.Thread(target=server.run, args=([listener],), daemon=True)

    def stop_with_parent() -> None:
        sys.stdin.read()
        server.should_exit = True

    threading.Thread(target=stop_with_parent, daemon=True).start()
    # Two first runs at once would both try to create the database.
    with FileLock(get_current_settings().home / "liftsift-start.lock"):
        serving.start()
        while serving.is_alive() and not server.started:
            time.sleep(0.02)
    with announcement:
        if server.started:
            announcement.write(f"{listener.getsockname()[1]}\n")
    serving.join()
    # Everything is written by now, and tearing down the interpreter would keep the user waiting.
    os._exit(0 if server.started else 1)


if __name__ == "__main__":
    main()
