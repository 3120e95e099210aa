"""Compute, from the store alone, which decision windows are pending and which were missed.

Prefect's cron starts runs on time. After an outage, this state says what to catch up and what to
report. A window with a deadline is pending until it closes. A window without one is pending for
`catch_up_weeks`.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby, takewhile

import pandas as pd

from storage import clock
from storage.config.reader import PlantFile
from storage.store.catalogue import StoredRun, list_period_runs, list_periods, list_recent_runs
from storage.store.journal import SERVED, read_log
from storage.store.kinds import Period, get_kind, get_period_date
from storage.store.record import Adoptions, Role
from storage.store.runs import RunStore
from tasks.runtime.alerts import Alert, Event, list_recent_alerts
from tasks.windows import DecisionWindow, Timetable
from vpp_models.horizon import MARKET_TIMEZONE

_DAY = timedelta(days=1)
_WARNING_LEAD = pd.Timedelta(minutes=30)
_MAX_ISSUE_LEAD = timedelta(days=15)
_MAX_MISSED_AGE = timedelta(days=366)


def get_next_market_day(now: pd.Timestamp) -> date:
    """Return the market day after the one that contains `now`."""
    today: date = now.tz_convert(MARKET_TIMEZONE).date()
    return today + _DAY


def get_period(window: DecisionWindow) -> Period:
    """Return the period under which the store keys the runs of `window`."""
    if get_kind(window.stage).period_key == "delivery_start":
        return window.delivery_start
    return window.delivery_date


def get_timezone(timetable: Timetable, settings: PlantFile) -> str:
    """Return the timezone of a stage: the plant's for a weekly one, and else the market's."""
    return settings.timezone if get_kind(timetable.name).period_key == "week" else MARKET_TIMEZONE


def get_warning_time(window: DecisionWindow) -> pd.Timestamp | None:
    """Return when `window` is late: 30 minutes before its deadline, or halfway to it if later."""
    if window.deadline is None:
        return None
    midpoint = window.issue_time + (window.deadline - window.issue_time) / 2
    return max(window.deadline - _WARNING_LEAD, midpoint)


def list_issued_windows(
    timetable: Timetable, settings: PlantFile, first_date: date, now: pd.Timestamp
) -> list[DecisionWindow]:
    """List the windows that are issued by `now`, from the cycle that contains `first_date`."""
    issued: list[DecisionWindow] = []
    day_count = (now.date() + _MAX_ISSUE_LEAD - first_date).days
    for offset in range(0, day_count, timetable.cycle_days):
        windows = timetable.list_windows(settings, first_date + offset * _DAY)
        if windows and all(window.issue_time > now for window in windows):
            break
        issued += [window for window in windows if window.issue_time <= now]
    return issued


def find_due_window(
    timetable: Timetable, settings: PlantFile, due_time: pd.Timestamp
) -> DecisionWindow:
    """Return the window of a run that is due at `due_time`, and whose parameters name no period.

    That is the next week or day, or the last issued window of a stage that may have several a day.
    """
    local_date = due_time.tz_convert(get_timezone(timetable, settings)).date()
    if get_kind(timetable.name).period_key != "delivery_start":
        return timetable.get_window(settings, local_date + timetable.cycle_days * _DAY)
    issued = list_issued_windows(timetable, settings, local_date - _MAX_ISSUE_LEAD, due_time)
    return max(issued, key=lambda window: (window.issue_time, window.delivery_start))


@dataclass(frozen=True)
class ScheduleState:
    """The state of one plant's schedule at `now`."""

    settings: PlantFile
    store: RunStore
    now: pd.Timestamp

    def find_final_run(self, window: DecisionWindow) -> StoredRun | None:
        """Return the run of record, unless it is a manual run that preceded the issue time.

        The schedule replaces such a run, with newer data, until delivery starts.
        """
        plant = self.settings.name
        adoptions = Adoptions.read(self.store, plant)
        run = adoptions.record(
            list_period_runs(self.store, window.stage, plant, get_period(window))
        )
        if not run:
            return None
        is_early = pd.Timestamp(run.manifest["issue_time"]) < window.issue_time
        is_chosen = run.id in adoptions.by_run or Role.from_manifest(run.manifest) is Role.SCHEDULED
        return run if is_chosen or self.now >= window.delivery_start or not is_early else None

    def list_current_windows(self, timetable: Timetable) -> list[DecisionWindow]:
        """List the windows that an operator acts on now.

        With deadlines, those are issued or tomorrow's, and their delivery has not started. Without,
        it is the last issued window.
        """
        issued = self._list_recent_windows(timetable)
        if issued and issued[-1].deadline is None:
            return issued[-1:]
        upcoming = timetable.list_windows(self.settings, get_next_market_day(self.now))
        by_start = {window.delivery_start: window for window in (*issued, *upcoming)}
        return [window for start, window in by_start.items() if start > self.now]

    def list_pending_windows(self, timetable: Timetable) -> list[DecisionWindow]:
        """List the issued windows that have no final run and can still get one, oldest first."""
        issued = self._list_recent_windows(timetable)
        if issued and issued[-1].deadline is None:
            catch_up = timedelta(weeks=max(self.settings.schedule.catch_up_weeks, 1))
            cutoff_date = issued[-1].delivery_date - catch_up
            backlog = self._list_backlog(timetable, cutoff_date)
            return [window for window in backlog if window.delivery_date > cutoff_date]
        open_windows = (window for window in issued if not window.is_closed(self.now))
        return [window for window in open_windows if not self.find_final_run(window)]

    def list_missed_spans(
        self, timetable: Timetable, active_periods: Collection[Period] = ()
    ) -> list[list[DecisionWindow]]:
        """List each span of consecutive windows that were missed and are not yet reported.

        A window without a deadline is missed if it has no run and is not in `active_periods`.
        """
        scheduled_since = self._get_scheduled_since(timetable)
        issued = self._list_recent_windows(timetable)
        if issued and issued[-1].deadline is None:
            reported = list(self._list_alerted_spans(timetable.name, Event.MISSED))
            return _group_consecutive(
                self._list_backlog(timetable, scheduled_since.date() - _DAY),
                lambda window: (
                    window.delivery_start > scheduled_since
                    and get_period(window) not in active_periods
                    and not _covers(reported, window)
                ),
            )
        closed = self._list_unreported_closed_windows(timetable, scheduled_since)
        if not closed:
            return []
        runs = list_recent_runs(
            self.store, timetable.name, self.settings.name, closed[0].delivery_date
        )
        adoptions = Adoptions.read(self.store, self.settings.name)

        def has_no_run(window: DecisionWindow) -> bool:
            period = get_period(window)
            return not adoptions.record(run for run in runs if run.period == period)

        return _group_consecutive(closed, has_no_run)

    def is_reported_missed(self, window: DecisionWindow) -> bool:
        """Return whether a recent `missed` alert covers `window`."""
        return _covers(list(self._list_alerted_spans(window.stage, Event.MISSED)), window)

    def _list_recent_windows(self, timetable: Timetable) -> list[DecisionWindow]:
        """List the issued windows from the cycle that contains yesterday, in UTC."""
        return list_issued_windows(timetable, self.settings, self.now.date() - _DAY, self.now)

    def _list_backlog(self, timetable: Timetable, first_date: date) -> list[DecisionWindow]:
        """List the issued windows, from `first_date`, after the last one that has a final run.

        If no window has one, the backlog starts when the plant was first served.
        """
        issued = list_issued_windows(timetable, self.settings, first_date, self.now)
        periods = list_periods(self.store, timetable.name, self.settings.name)
        for index, window in reversed(list(enumerate(issued))):
            if get_period(window) in periods and self.find_final_run(window):
                return issued[index + 1 :]
        earlier_dates = {
            get_period_date(period)
            for period in periods
            if issued and period < get_period(issued[0])
        }
        if any(
            self.find_final_run(window)
            for delivery_date in sorted(earlier_dates, reverse=True)
            for window in timetable.list_windows(self.settings, delivery_date)
        ):
            return issued
        scheduled_since = self._get_scheduled_since(timetable)
        return [window for window in issued if window.delivery_start > scheduled_since]

    def _list_unreported_closed_windows(
        self, timetable: Timetable, scheduled_since: pd.Timestamp
    ) -> list[DecisionWindow]:
        """List the windows that closed after `scheduled_since`, and after the last reported one."""
        current = self.list_current_windows(timetable)
        open_periods = {get_period(each) for each in current if not each.is_closed(self.now)}
        last_date = max(
            [get_next_market_day(self.now), *(window.delivery_date for window in current)]
        )
        reported = [
            last
            for _, last in self._list_alerted_spans(timetable.name, Event.MISSED, Event.READY)
            if last not in open_periods and get_period_date(last) <= last_date
        ]
        last_reported = max(reported, default=None)
        first_date = max(
            scheduled_since.date() - _DAY,
            self.now.date() - _MAX_MISSED_AGE,
            get_period_date(last_reported or date.min),
        )
        return [
            window
            for window in list_issued_windows(timetable, self.settings, first_date, self.now)
            if window.is_closed(self.now)
            and not window.is_closed(scheduled_since)
            and (last_reported is None or get_period(window) > last_reported)
        ]

    def _get_scheduled_since(self, timetable: Timetable) -> pd.Timestamp:
        """Return since when the stage has been scheduled on this clock, real or simulated."""
        entries, _ = read_log(self.store, self.settings.name, SERVED)
        unbroken = takewhile(
            lambda entry: (
                timetable.name in entry["kinds"] and entry["simulated"] == clock.is_simulated()
            ),
            reversed(entries),
        )
        return min((pd.Timestamp(str(entry["at"])) for entry in unbroken), default=self.now)

    def _list_alerted_spans(self, stage: str, *events: Event) -> Iterator[tuple[Period, Period]]:
        """Yield the first and last period of each recent alert of `stage` with one of `events`."""
        kind = get_kind(stage)
        for alert in map(Alert.from_entry, list_recent_alerts(self.store, self.settings.name)):
            if alert.kind == stage and alert.event in events:
                first = kind.parse_period(alert.first_period)
                if first:
                    yield first, kind.parse_period(alert.last_period) or first


def _covers(spans: list[tuple[Period, Period]], window: DecisionWindow) -> bool:
    return any(first <= get_period(window) <= last for first, last in spans)


def _group_consecutive(
    windows: list[DecisionWindow], predicate: Callable[[DecisionWindow], bool]
) -> list[list[DecisionWindow]]:
    return [list(group) for is_match, group in groupby(windows, predicate) if is_match]
