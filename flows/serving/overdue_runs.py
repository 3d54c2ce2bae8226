"""Finds scheduled runs that did not happen: those missed while `serve` was stopped, and those that never start."""

from datetime import UTC, datetime, timedelta
from uuid import UUID
from zoneinfo import ZoneInfo

from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.sorting import FlowRunSort

from liftsift.spec.parsing.cron import next_run

# Runs count as stalled once one has been due for this long, and none has started in that time.
STALLED_AFTER = timedelta(minutes=30)


async def make_up_missed_run(deployment_id: UUID, cron: str, timezone: str) -> bool:
    """Start a run if one has come due since a deployment last ran, and none is waiting. Return whether it did."""
    now = datetime.now(UTC)
    async with get_client() as client:
        since = (
            await _find_latest_start([deployment_id]) or (await client.read_deployment(deployment_id)).created or now
        )
        due = next_run(cron, datetime.fromtimestamp(since.timestamp(), ZoneInfo(timezone)))
        if not due or due > now or await _has_waiting_run([deployment_id], due_by=now):
            return False
        await client.create_flow_run_from_deployment(deployment_id)
    return True


async def are_stalled(deployment_ids: list[UUID]) -> bool:
    """Return whether due runs do not start, as when runs that hang take up every slot."""
    cutoff = datetime.now(UTC) - STALLED_AFTER
    if not (deployment_ids and await _has_waiting_run(deployment_ids, due_by=cutoff)):
        return False
    return (await _find_latest_start(deployment_ids) or cutoff) <= cutoff


async def _find_latest_start(deployment_ids: list[UUID]) -> datetime | None:
    started = FlowRunFilter.model_validate(
        {"deployment_id": {"any_": deployment_ids}, "start_time": {"is_null_": False}}
    )
    async with get_client() as client:
        runs = await client.read_flow_runs(flow_run_filter=started, sort=FlowRunSort.START_TIME_DESC, limit=1)
    return runs[0].start_time if runs else None


async def _has_waiting_run(deployment_ids: list[UUID], due_by: datetime) -> bool:
    conditions = {"state": {"type": {"any_": ["SCHEDULED"]}}, "expected_start_time": {"before_": due_by}}
    waiting = FlowRunFilter.model_validate(conditions | {"deployment_id": {"any_": deployment_ids}})
    async with get_client() as client:
        return bool(await client.read_flow_runs(flow_run_filter=waiting, limit=1))
