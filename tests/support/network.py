"""Ports on loopback, and a connection that breaks."""

import socket
import socketserver
import threading
from contextlib import contextmanager, suppress


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def frayed_wire(port, after, times):
    """A port that leads to `port`. The first few `times` that a connection has brought `after` bytes, it is closed."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as server, suppress(OSError):
                threading.Thread(target=self.forward, args=[server], daemon=True).start()
                brought = 0
                while data := server.recv(4096):
                    if (brought := brought + len(data)) > after and relay.cuts < times:
                        relay.cuts += 1
                        break
                    self.request.sendall(data)
                self.request.shutdown(socket.SHUT_RDWR)
                server.shutdown(socket.SHUT_RDWR)

        def forward(self, server):
            with suppress(OSError):
                while data := self.request.recv(65536):
                    server.sendall(data)
                server.shutdown(socket.SHUT_WR)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        relay.daemon_threads, relay.cuts, relay.port = True, 0, relay.server_address[1]
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        yield relay
        relay.shutdown()
