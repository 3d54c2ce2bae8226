"""What alerts need from Prefect: Secret blocks, and events."""

from contextlib import ExitStack

from prefect.blocks.system import Secret
from prefect.events import emit_event
from prefect.runtime import deployment
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from liftsift.errors import LiftsiftError
from liftsift.flows.runtime.embedded import embedded_server
from liftsift.results.alert_files import Alert
from liftsift.tasks.alert import Channels
from liftsift.tasks.publish.store.runs import folder_name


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


def _emit(experiment: str, alert: Alert, report: str | None) -> bool:
    resource = {
        "prefect.resource.id": f"liftsift.experiment.{folder_name(experiment)}",
        "prefect.resource.name": experiment,
    }
    payload = {"text": alert.text, "report": report, **alert.facts}
    return emit_event(f"liftsift.{alert.kind}", resource, payload=payload) is not None
