"""A script that sends one message through Apprise. It reads the address and the message as JSON on standard input."""

import json
import sys

REFUSED, NOT_AN_ADDRESS = 1, 3


def main() -> int:
    import apprise

    message = json.load(sys.stdin)
    service = apprise.Apprise.instantiate(message.pop("url"))
    if service is None:
        return NOT_AN_ADDRESS
    return 0 if apprise.Apprise(service).notify(**message, body_format=apprise.NotifyFormat.TEXT) else REFUSED


if __name__ == "__main__":
    sys.exit(main())
