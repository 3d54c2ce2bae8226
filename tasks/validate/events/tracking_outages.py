"""Checks on when each metric's own events were logged: days that lost or gained them, and a pile before exposure."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import counted, listing, number, quoted
from liftsift.results import DailyCount
from liftsift.spec.fixes import Mend, told
from liftsift.spec.parsing.field_types import duration_text
from liftsift.stats.array_types import Ints
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.stats.diagnostics.outage_in_all_arms import in_all_arms
from liftsift.stats.diagnostics.outage_in_one_arm import Outage, in_one_arm
from liftsift.tasks.aggregate.event_diagnostics import LEADS, MOST_DAYS, Stream, Survey
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding, Suspicion
from liftsift.timeline import micros

TRACKING_LEVEL, EARLY_LEVEL = 0.004, 0.001
MOST_TOLD = 4
# Events pile up if they come this many times as often as a little earlier, and in a variant this many times as often
# as in another. Sessions pile up in all variants alike, so there they must also outnumber those just after exposure.
PILE, LOPSIDED, OVER_AFTER, SHARE_OF_EVENTS, FEWEST_IN_A_PILE = 3.0, 1.3, 2.0, 0.01, 20
SHARED_LEADS = 3

Outages = list[tuple[Stream, Outage]]


def outages_in(dataset: Dataset, survey: Survey) -> Outages:
    """A log's last day may be partial, which spoils only the comparison with other days."""
    timeline, arms = dataset.timeline, range(1, len(dataset.cohort.variants))
    days, found = np.array(survey.days), Outages()
    usable = np.ones(len(days), dtype=bool)
    for since, until in map(timeline.bounds, dataset.spec.exclude or ()):
        usable &= (days < timeline.day(since)) | (days > timeline.day(until - 1))
    for stream in survey.streams:
        level, extent = TRACKING_LEVEL / len(survey.streams), dataset.logs[stream.log].extent
        own = [each for arm in arms for each in in_one_arm(stream.daily, arm, usable, level / len(arms))]
        whole = usable & (days < (timeline.day(extent.last) if extent else 0))
        for each in own:
            whole[each.first : each.last + 1] = False
        found += [(stream, each) for each in _joined([*own, *in_all_arms(stream.daily, whole, level)])]
    return found


def _joined(outages: list[Outage]) -> Iterator[Outage]:
    """Control's fault shows against every arm, and a partial day apart from the whole ones beside it."""
    ordered = sorted(outages, key=lambda each: (each.arm is None, each.arm, each.factor > 1, each.first, -each.last))
    while ordered:
        own = ordered.pop(0)
        while (
            ordered
            and (ordered[0].arm, ordered[0].factor > 1) == (own.arm, own.factor > 1)
            and ordered[0].first <= own.last + 1
        ):
            other = ordered.pop(0)
            factor = float(
                np.average([own.factor, other.factor], weights=[each.last - each.first + 1 for each in (own, other)])
            )
            own = replace(own, last=max(own.last, other.last), factor=factor)
        yield own


def tracking(dataset: Dataset, survey: Survey, outages: Outages) -> Finding | None:
    if not survey.streams:
        return None
    dates = [str(dataset.timeline.date(day)) for day in survey.days]
    alike: dict[tuple[int, int, int | None, bool], Outages] = {}
    for stream, each in outages:
        alike.setdefault((each.first, each.last, each.arm, each.factor > 1), []).append((stream, each))
    faults = []
    for (first, last, arm, rises), same in alike.items():
        names, factor = listing(quoted(name) for stream, _ in same for name in stream.metrics), same[0][1].factor
        when = f"On {dates[first]}" if first == last else f"From {dates[first]} to {dates[last]}"
        size = f"surged to {number(factor, digits=2)} times" if rises else f"fell to {factor:.0%} of"
        where = "in all variants" if arm is None else f"in {quoted(dataset.cohort.variants[arm])} alone"
        faults.append(f"{when}, the events of {names} {size} the usual, {where}.")
    faults[MOST_TOLD:] = [f"The chart shows {len(faults) - MOST_TOLD} more."] * (len(faults) > MOST_TOLD)
    lopsided = [name for stream, each in outages if each.arm is not None for name in stream.metrics]
    given = [each.model_dump(mode="json", exclude_none=True) for each in dataset.spec.exclude or ()]
    periods = [{"start": dates[first], "end": dates[last]} for first, last in sorted({key[:2] for key in alike})]
    mends = [Mend((), "exclude", [*given, *periods], guess=True)] * bool(periods)
    harm = (
        "That makes a difference between the variants."
        if lopsided
        else "The comparison stays fair, but the totals are off."
    )
    advice = (
        f"{harm} The data cannot tell faulty tracking from a real change, such as a broken product. "
        f"If it was the tracking, set {told(mends)}."
    )
    suspicion = Suspicion("one variant's events collapsed or surged on some days", lopsided) if lopsided else None
    return Finding.of_faults(
        "tracking", faults, "No metric's events collapse or surge on any day.", advice, mends, suspicion
    )


def daily_counts(dataset: Dataset, survey: Survey, outages: Outages) -> list[DailyCount]:
    timeline, cohort, rows = dataset.timeline, dataset.cohort, list[DailyCount]()
    if dataset.spec.units.time and cohort.extent:
        days = range(timeline.day(cohort.extent.first), timeline.day(cohort.extent.last) + 1)[-MOST_DAYS:]
        rows += [
            DailyCount(date=timeline.date(day), metric=None, variant=variant, count=count, flagged=False)
            for day in days
            for variant, count in zip(
                cohort.variants, cohort.entries.counts[cohort.entries.day == day].sum(axis=0).tolist(), strict=True
            )
        ]
    for stream in survey.streams:
        counts = stream.daily.events.sum(axis=1).astype(int)
        flagged = np.zeros(counts.shape, dtype=bool)
        for each in (outage for own, outage in outages if own is stream):
            flagged[slice(None) if each.arm is None else each.arm, each.first : each.last + 1] = True
        rows += [
            DailyCount(
                date=timeline.date(day),
                metric=name,
                variant=variant,
                count=int(counts[arm, place]),
                flagged=bool(flagged[arm, place]),
            )
            for name in stream.metrics
            for place, day in enumerate(survey.days)
            for arm, variant in enumerate(cohort.variants)
        ]
    return rows


def early_events(engine: Engine, dataset: Dataset, survey: Survey) -> Finding | None:
    """A metric with a `delay` of its own passes over the first moments anyway."""
    streams = [(stream, stream.leads) for stream in survey.streams if stream.leads is not None]
    units, faults, mends, lopsided = np.array(dataset.cohort.units), [], [], []
    for stream, leads in streams:
        names = [name for name in stream.metrics if micros(dataset.spec.metrics[name].delay) <= 0]
        piles = dict(_piles(leads, units, stream.daily.events.sum(), EARLY_LEVEL / len(streams) / len(LEADS)))
        if not (names and piles):
            continue
        place, lead = max(piles), timedelta(microseconds=int(LEADS[max(piles)]))
        sizes = listing(
            f"{counted(n, 'unit')} in {quoted(name)}"
            for name, n in zip(dataset.cohort.variants, leads[0, :, place].tolist(), strict=True)
        )
        faults.append(
            f"Events of {listing(map(quoted, names))} pile up in the last {duration_text(lead)} "
            f"before exposure, for {sizes}."
        )
        mends += [
            Mend(("metrics", name), "delay", duration_text(timedelta(microseconds=stream.opens) - lead), guess=True)
            for name in names
        ]
        lopsided += names * any(piles.values())
    advice = f"If the exposure is logged late, they belong to the experiment and are being lost: set {told(mends)}."
    suspicion = (
        Suspicion("one variant has more events just before its exposure is logged", lopsided) if lopsided else None
    )
    finding = Finding.of_faults(
        "early_events", faults, "No events pile up just before exposure.", advice, mends, suspicion
    )
    return finding if streams else None


def _piles(leads: Ints, units: Ints, total: float, level: float) -> Iterator[tuple[int, bool]]:
    """The leads that add to a pile, each with whether the variants differ in it."""
    before, events, after = leads
    added = np.diff(before, axis=1, prepend=0)
    rates = np.diff(events, axis=1, prepend=0) / np.diff(LEADS, prepend=0)
    usual = np.minimum.accumulate(rates[:, ::-1], axis=1)[:, ::-1]
    for place in range(len(LEADS) - 1):
        is_piled = rates[:, place] > PILE * usual[:, place + 1]
        shares = added[units > 0, place] / units[units > 0]
        differs = independence_p(np.array([added[:, place], units - added[:, place]])) < level
        if differs and is_piled[units > 0][shares.argmax()] and shares.max() > LOPSIDED * shares.min():
            yield place, True
        elif place < SHARED_LEADS and is_piled[units > 0].all():
            enough = max(FEWEST_IN_A_PILE, SHARE_OF_EVENTS * total, OVER_AFTER * after[:, place].sum())
            yield from [(place, False)] * bool(added[:, place].sum() > enough)
