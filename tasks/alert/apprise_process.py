"""A script that sends messages through Apprise, to one target at a time. Its input and output are lines of JSON.

It first reads an address, and replies with each target's name and maximum message length, or with null if Apprise does
not know the address. It then reads messages, and replies whether each was accepted. It records that itself, by renaming
a file, so that a run that is killed while it waits for the reply does not send the message again.
"""

import copy
import json
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

# The attributes in which Apprise's services keep their targets.
TARGET_ATTRIBUTES = ("targets", "channels", "topics", "rooms", "users")
# Apprise would wait 4 seconds, and an alert that is accepted after that would be sent again.
TIMEOUT_SECONDS = {"socket_connect_timeout": 10.0, "socket_read_timeout": 30.0}


def main() -> None:
    """Read an address from standard input, then send it each message that follows, until the input closes."""
    # Standard output is reserved for replies. Anything that Apprise prints goes to standard error.
    reply_pipe, sys.stdout = sys.stdout, sys.stderr
    import apprise
    from filelock import FileLock

    def reply(value: object) -> None:
        print(json.dumps(value), file=reply_pipe, flush=True)

    services, settings = apprise.Apprise(), json.loads(sys.stdin.readline())
    if not services.add(settings["url"]):
        reply(None)
        return
    targets = {name: target for service in services for name, target in _split_by_target(service)}
    with ExitStack() as stack:
        if settings["lock"]:
            stack.enter_context(FileLock(settings["lock"]))
        reply({name: target.body_maxlen for name, target in targets.items()})
        for request in map(json.loads, sys.stdin):
            # If the run is killed, nothing else would stop a hung request, which holds the lock.
            (deadline := threading.Timer(settings["timeout"], os._exit, [1])).start()
            is_accepted = send(targets[request["target"]], request["message"])
            deadline.cancel()
            if is_accepted and request["rename"]:
                with suppress(OSError):
                    Path(request["rename"][0]).replace(request["rename"][1])
            reply(is_accepted)


def send(target: Any, message: dict[str, Any]) -> bool:
    """Send a message to one of Apprise's services, changing those of its defaults that would lose or garble it."""
    import apprise

    if target.overflow_mode == apprise.OverflowMode.UPSTREAM:
        target.overflow_mode = apprise.OverflowMode.SPLIT
    for name, seconds in TIMEOUT_SECONDS.items():
        if getattr(target, name) == getattr(apprise.URLBase, name):
            setattr(target, name, seconds)
    # Opsgenie and Jira would add a note to an open alert, of which there is none, and report success.
    if isinstance(mapping := getattr(target, "mapping", None), dict) and mapping.get(apprise.NotifyType.INFO) == "note":
        target.mapping = mapping | {apprise.NotifyType.INFO: "new"}
    # Apprise would escape the text with backslashes, which Google Chat shows.
    body_format = None if target.service_name == "Google Chat" else apprise.NotifyFormat.TEXT
    return bool(apprise.Apprise(target).notify(**message, body_format=body_format))


def _split_by_target(service: Any) -> Iterator[tuple[str, Any]]:
    """Yield a name and a copy of an Apprise service for each of its targets, or the service itself if it cannot split.

    Apprise reports only whether all of a service's targets accepted a message. Without the split, a retry for one
    target would repeat the message to the others.
    """
    attributes = vars(service)
    target_lists = {key: attributes[key] for key in TARGET_ATTRIBUTES if isinstance(attributes.get(key), list | set)}
    targets = [(key, target) for key, target_list in target_lists.items() for target in target_list]
    # A service's length is the number of requests it may make. A mismatch means that it has targets we cannot see.
    if not targets or len(targets) * (service.retry + 1) != len(service):
        yield service.url(), service
        return
    for target_key, target in targets:
        single_target_service = copy.copy(service)
        for key, target_list in target_lists.items():
            vars(single_target_service)[key] = type(target_list)([target] if key == target_key else [])
        yield repr((service.url_id() or service.service_name, target_key, target)), single_target_service


if __name__ == "__main__":
    main()
