"""Alerts as messages that fit their service."""

import re
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from liftsift.formatting import printable
from liftsift.results.alert_state import SERVICE, Delivery
from liftsift.tasks.alert.recipients import TROUBLES, Audience
from liftsift.tasks.publish import REPORT_FILE
from liftsift.tasks.publish.store.index_page import report_link
from liftsift.tasks.publish.store.run_folders import folder_name

MOST_IN_A_MESSAGE = 25
# A service may set the title above the text, in markup of its own.
MARKUP = 30


@dataclass(frozen=True)
class Messages:
    audience: Audience
    out: Path

    def batches(self, deliveries: list[Delivery], room: int) -> list[list[Delivery]]:
        """As few as fit. Apprise splits an alert that is too long by itself."""
        batches: list[list[Delivery]] = []
        for each in deliveries:
            if batches and len(batches[-1]) < MOST_IN_A_MESSAGE and self._length([*batches[-1], each]) <= room:
                batches[-1].append(each)
            else:
                batches.append([each])
        return batches

    def of(self, batch: list[Delivery]) -> dict[str, str]:
        blocks = []
        for (run, context), alike in groupby(batch, key=lambda each: (each.run, each.alert.context)):
            texts = filter(None, [*(each.alert.text for each in alike), context])
            lines = [inert(line) for text in texts for line in text.split("\n")]
            if place := self.location(run):
                lines.append(f"{'Report' if run else 'Readouts'}: {printable(place)}")
            blocks.append("\n".join(lines))
        titles = dict.fromkeys(each.alert.title for each in batch)
        name = "" if self.audience.experiment == SERVICE else f": {inert(self.audience.experiment)}"
        return {
            "title": f"liftsift{name} ({', '.join(titles)})",
            "body": "\n\n".join(blocks),
            "notify_type": "warning" if titles.keys() & {"guardrail", *TROUBLES} else "info",
        }

    def location(self, run: str | None) -> str | None:
        """That of a run's report, or else of the index where it is served."""
        site, folder = self.audience.report_url or self.audience.channels.site, folder_name(self.audience.experiment)
        if site:
            return f"{site.rstrip('/')}/{report_link(folder, run) if run else ''}"
        return run and str(self.out.absolute() / folder / run / REPORT_FILE)

    def _length(self, batch: list[Delivery]) -> int:
        message = self.of(batch)
        return len(message["title"]) + len(message["body"]) + MARKUP


def inert(text: str) -> str:
    """A space of no width keeps a name from becoming a tag, a mention or a link in a chat."""
    return re.sub(r"[<@\]]|:(?=//)", "\\g<0>\u200b", printable(text))
