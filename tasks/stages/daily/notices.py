"""Merge the notices of many days."""

from collections.abc import Iterable
from datetime import date

from vpp_models.notices import Code, Notice

_MAX_NOTICES_PER_CODE = 8


def merge_daily_notices(daily: Iterable[tuple[date, Notice]]) -> list[Notice]:
    """Merge equal notices under their day or day count. Keep each code's most frequent."""
    days_by_code: dict[Code, dict[str, set[date]]] = {}
    for day, notice in daily:
        days_by_code.setdefault(notice.code, {}).setdefault(notice, set()).add(day)
    notices = []
    for code, by_text in days_by_code.items():
        by_frequency = sorted(by_text.items(), key=lambda pair: -len(pair[1]))
        for text, days in by_frequency[:_MAX_NOTICES_PER_CODE]:
            label = min(days) if len(days) == 1 else f"{len(days)} days"
            notices.append(Notice(code, f"{label}: {text}"))
        if rest := by_frequency[_MAX_NOTICES_PER_CODE:]:
            text, _ = rest[-1]
            notices.append(Notice(code, f"and {len(rest)} more of this kind, such as: {text}"))
    return notices
