"""Formats alerts as messages that fit the length limit of the receiving service."""

import re
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from liftsift.formatting import escape_control_characters, pluralize
from liftsift.results.alert_state import SERVICE, Delivery
from liftsift.tasks.alert.recipients import PROBLEM_KINDS, Recipients
from liftsift.tasks.publish import REPORT_FILE
from liftsift.tasks.publish.site import report_link
from liftsift.tasks.publish.store.run_folders import folder_name

MAX_ALERTS_PER_MESSAGE, MAX_MESSAGES_PER_RUN = 25, 3
# Characters reserved for a service that puts the title above the text, in markup of its own.
TITLE_MARKUP_LENGTH = 30


@dataclass(frozen=True)
class MessageFormatter:
    """Builds the messages that carry one experiment's alerts."""

    recipients: Recipients
    out: Path

    def split_into_batches(self, deliveries: list[Delivery], max_length: int) -> list[list[Delivery]]:
        """Group alerts, in order, into as few messages as fit the limit. Apprise splits a single overlong alert.

        A run's last message takes all of its alerts that are left, and only counts those that do not fit.
        """
        batches: list[list[Delivery]] = []
        for delivery in deliveries:
            is_last = delivery.run and sum(batch[-1].run == delivery.run for batch in batches) >= MAX_MESSAGES_PER_RUN
            if batches and (is_last or self._fits_in_message([*batches[-1], delivery], 0, max_length)):
                batches[-1].append(delivery)
            else:
                batches.append([delivery])
        return batches

    def format_message(self, batch: list[Delivery], max_length: int) -> dict[str, str]:
        """Return the title, body and severity of one message, as arguments for Apprise."""
        shown = min(len(batch), MAX_ALERTS_PER_MESSAGE)
        while shown > 1 and not self._fits_in_message(batch[:shown], len(batch) - shown, max_length):
            shown -= 1
        return self._format(batch[:shown], len(batch) - shown)

    def _format(self, batch: list[Delivery], unlisted: int) -> dict[str, str]:
        """Build a message that lists some alerts and counts the rest.

        Alerts from the same run form one paragraph, which ends with their shared context and a link.
        """
        paragraphs = []
        for (run, context), deliveries in groupby(batch, key=lambda delivery: (delivery.run, delivery.alert.context)):
            texts = filter(None, [*(delivery.alert.text for delivery in deliveries), context])
            lines = [escape_chat_markup(line) for text in texts for line in text.split("\n")]
            if location := self.locate_report(run):
                lines.append(f"{'Report' if run else 'Readouts'}: {escape_control_characters(location)}")
            paragraphs.append("\n".join(lines))
        if unlisted:
            paragraphs.append(f"The report has {pluralize(unlisted, 'more finding')}.")
        alert_titles = dict.fromkeys(delivery.alert.title for delivery in batch)
        experiment = self.recipients.experiment
        subject = "liftsift" if experiment == SERVICE else f"liftsift: {escape_chat_markup(experiment)}"
        return {
            "title": f"{subject} ({', '.join(alert_titles)})",
            "body": "\n\n".join(paragraphs),
            "notify_type": "warning" if alert_titles.keys() & {"guardrail", *PROBLEM_KINDS} else "info",
        }

    def locate_report(self, run: str | None) -> str | None:
        """Return the URL of a run's report if reports are served, or else its path.

        With no run, return the URL of the index page, or None if reports are not served.
        """
        base_url = self.recipients.report_url or self.recipients.channels.report_url
        experiment_folder = folder_name(self.recipients.experiment)
        if base_url:
            return f"{base_url.rstrip('/')}/{report_link(experiment_folder, run) if run else ''}"
        return str(self.out.absolute() / experiment_folder / run / REPORT_FILE) if run else None

    def _fits_in_message(self, batch: list[Delivery], unlisted: int, max_length: int) -> bool:
        if len(batch) > MAX_ALERTS_PER_MESSAGE:
            return False
        message = self._format(batch, unlisted)
        return len(message["title"]) + len(message["body"]) + TITLE_MARKUP_LENGTH <= max_length


def escape_chat_markup(text: str) -> str:
    """Insert zero-width spaces, so that a name in the text cannot become a tag, a mention or a link in a chat."""
    return re.sub(r"[<@\]]|:(?=//)", "\\g<0>\u200b", escape_control_characters(text))
