"""A script that sends messages through Apprise, to one target at a time. It speaks in lines of JSON.

It reads an address, and answers with each target's name and the room in its messages, or with null. Then it reads
messages, and answers whether each was taken.
"""

import copy
import json
import sys
from collections.abc import Iterator
from typing import Any

# Where Apprise's services keep their targets.
TARGETS = ("targets", "channels", "topics", "rooms", "users")


def main() -> None:
    answers, sys.stdout = sys.stdout, sys.stderr
    import apprise

    def answer(value: object) -> None:
        print(json.dumps(value), file=answers, flush=True)

    services = apprise.Apprise()
    if not services.add(json.loads(sys.stdin.readline())):
        answer(None)
        return
    targets = {name: each for service in services for name, each in _apart(service)}
    answer({name: each.body_maxlen for name, each in targets.items()})
    for message in map(json.loads, sys.stdin):
        service = targets[message.pop("target")]
        if service.overflow_mode == apprise.OverflowMode.UPSTREAM:
            service.overflow_mode = apprise.OverflowMode.SPLIT
        answer(bool(apprise.Apprise(service).notify(**message, body_format=apprise.NotifyFormat.TEXT)))


def _apart(service: Any) -> Iterator[tuple[str, Any]]:
    """Apprise says only whether all of a service's targets took a message."""
    lists = {key: value for key in TARGETS if isinstance(value := vars(service).get(key), list | set)}
    targets = [(key, target) for key, value in lists.items() for target in value]
    if not targets or len(targets) * (service.retry + 1) != len(service):
        yield service.url(), service
        return
    for key, target in targets:
        own = copy.copy(service)
        vars(own).update({other: type(value)([target] * (other == key)) for other, value in lists.items()})
        yield repr((service.url_id() or service.service_name, key, target)), own


if __name__ == "__main__":
    main()
