"""What alerts need from Prefect: Secret blocks, and events."""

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
from liftsift.formatting import printable
from liftsift.results.alert_state import Alert
from liftsift.tasks.alert import Channels
from liftsift.tasks.publish.store.run_folders import folder_name


def flow_channels(*, unattended: bool | None = None) -> Channels:
    return Channels(read_secret, _emit, deployment.id is not None if unattended is None else unattended)


def read_secret(name: str) -> str:
    try:
        with ExitStack() as stack:
            if not get_current_settings().api.url:
                stack.enter_context(temporary_settings({PREFECT_API_URL: stack.enter_context(embedded_server())()}))
            return str(Secret.load(name, _sync=True).get())  # type: ignore[call-arg, union-attr]
    except Exception:
        # Prefect's own error could quote the block's value or the server's password.
        raise LiftsiftError(f"the Prefect Secret block {name} cannot be read") from None


def _emit(experiment: str, alert: Alert, report: str | None) -> None:
    """Prefect's own `emit_event` only queues an event. This waits until the server has taken it."""
    resource = {
        "prefect.resource.id": f"liftsift.experiment.{folder_name(experiment)}",
        "prefect.resource.name": printable(experiment),
    }
    run = context.flow_run if (context := FlowRunContext.get()) else None
    ids = {"flow-run": run.id, "flow": run.flow_id, "deployment": run.deployment_id} if run else {}
    related = [
        {"prefect.resource.id": f"prefect.{role}.{key}", "prefect.resource.role": role}
        for role, key in ids.items()
        if key
    ]
    payload = {"text": f"{alert.text}\n{alert.context}".strip(), "report": report, **alert.facts}
    content = {"event": f"liftsift.{alert.title}", "resource": resource, "related": related, "payload": payload}
    try:
        with get_client(sync_client=True) as client:
            client.request("POST", "/events", json=[Event.model_validate(content).model_dump(mode="json")])
    except httpx.HTTPError as error:
        # Its text holds the server's address, and perhaps its password.
        raise LiftsiftError(f"the server did not take the event ({type(error).__name__})") from None
