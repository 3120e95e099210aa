"""Decide when to check a day for publisher corrections, and which version a run uses.

No service reports when it corrected a day. The cache records only when each version was seen.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta

import pandas as pd

from storage.sources.downloads.cache import Version
from storage.sources.prices.records import format_days
from vpp_models.horizon import get_day_start_utc
from vpp_models.notices import Code, Notice

# OMIE has rewritten files up to two days after delivery. A week leaves a margin.
_CORRECTION_WINDOW = timedelta(days=7)
# A run started at its issue time has fetched the recent days within this period.
_FETCH_GRACE_PERIOD = pd.Timedelta(hours=1)


def is_final(day: date, timestamp: pd.Timestamp) -> bool:
    """Return whether the correction window of `day` has ended by `timestamp`."""
    return timestamp >= get_day_start_utc(day + timedelta(days=1) + _CORRECTION_WINDOW)


def needs_fetch(day: date, versions: Sequence[Version]) -> bool:
    """Return whether `day` is uncached, or was last seen within its correction window."""
    return not versions or not is_final(day, versions[-1].last_seen)


@dataclass
class VersionSelector:
    """Selects each day's version for one download, and collects the resulting notices.

    Attributes:
        issue_time: Issue time of the decision. None selects the latest version.
        last_day: Last day that the decision uses. Later days only settle it, so use the latest.
    """

    issue_time: pd.Timestamp | None = None
    last_day: date = date.max
    _days: dict[tuple[Code, str, str], list[date]] = field(default_factory=dict, init=False)

    def choose(self, label: str, day: date, versions: Sequence[Version]) -> Version:
        """Select the version of `day` to use. `label` names the data, as in "OMIE's prices"."""
        if self.issue_time is None or day > self.last_day:
            return versions[-1]
        # A version still served at the issue time was corrected after it.
        candidates = [version for version in versions if version.last_seen >= self.issue_time]
        selected = candidates[0] if candidates else versions[-1]
        if selected is not versions[-1]:
            message = "were corrected after the issue time, so they are used as they stood BEFORE"
            self.record_notice(Code.CORRECTED_LATER, label, day, message)
        elif (
            selected is not versions[0]
            and selected.first_seen > self.issue_time + _FETCH_GRACE_PERIOD
        ):
            message = (
                "are used as corrected, though the correction may be from after the issue time"
            )
            self.record_notice(Code.HINDSIGHT, label, day, message)
        return selected

    def record_unchecked(self, label: str, day: date, reason: object) -> None:
        """Record that `day` came from the cache without a check for corrections."""
        message = f"are from the cache, and were NOT CHECKED for a correction: {reason}"
        self.record_notice(Code.NOT_RECHECKED, label, day, message)

    def record_notice(self, code: Code, label: str, day: date, message: str) -> None:
        """Record `message` for `day`. Days with the same message share one notice."""
        self._days.setdefault((code, label, message), []).append(day)

    @property
    def notices(self) -> list[Notice]:
        return [
            Notice(code, f"{label} of {format_days(days)} {message}")
            for (code, label, message), days in self._days.items()
        ]
