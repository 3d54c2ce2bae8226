"""The Prefect features that alerts use: reading Secret blocks, and emitting events."""

from contextlib import ExitStack

import httpx
from prefect import get_client
from prefect.blocks.system import Secret
from prefect.context import FlowRunContext
from prefect.events import Event
from prefect.runtime import deployment
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from liftsift.errors import LiftsiftError
from liftsift.flows.runtime.embedded_server import embedded_server
from liftsift.formatting import escape_control_characters
from liftsift.results.alert_state import Alert
from liftsift.tasks.alert import Channels
from liftsift.tasks.publish.store.run_folders import folder_name


def make_prefect_channels(*, unattended: bool | None = None) -> Channels:
    """Return alert channels that use Prefect. By default, a run counts as unattended if a deployment started it."""
    if unattended is None:
        unattended = deployment.id is not None
    return Channels(read_secret, _emit_event, unattended)


def read_secret(name: str) -> str:
    """Return the value of a Prefect Secret block, starting an embedded server if no server is configured."""
    try:
        with ExitStack() as stack:
            if not get_current_settings().api.url:
                server = stack.enter_context(embedded_server())
                stack.enter_context(temporary_settings({PREFECT_API_URL: server.wait_for_url()}))
            return str(Secret.load(name, _sync=True).get())  # type: ignore[call-arg, union-attr]
    except Exception:
        # Prefect's own error could quote the block's value or the server's password.
        raise LiftsiftError(f"the Prefect Secret block {name} cannot be read") from None


def _emit_event(experiment: str, alert: Alert, report_location: str | None) -> None:
    """Send an alert to Prefect as an event, and wait until the server has accepted it.

    Prefect's own `emit_event` only queues an event, so it could not tell us that the delivery failed.
    """
    resource = {
        "prefect.resource.id": f"liftsift.experiment.{folder_name(experiment)}",
        "prefect.resource.name": escape_control_characters(experiment),
    }
    context = FlowRunContext.get()
    run = context.flow_run if context else None
    related_ids = {"flow-run": run.id, "flow": run.flow_id, "deployment": run.deployment_id} if run else {}
    related = [
        {"prefect.resource.id": f"prefect.{role}.{resource_id}", "prefect.resource.role": role}
        for role, resource_id in related_ids.items()
        if resource_id
    ]
    payload = {"text": f"{alert.text}\n{alert.context}".strip(), "report": report_location, **alert.facts}
    event = {"event": f"liftsift.{alert.title}", "resource": resource, "related": related, "payload": payload}
    try:
        with get_client(sync_client=True) as client:
            client.request("POST", "/events", json=[Event.model_validate(event).model_dump(mode="json")])
    except httpx.HTTPError as error:
        # The error's text contains the server's address, and perhaps its password.
        raise LiftsiftError(f"the Prefect server did not accept the event ({type(error).__name__})") from None
