"""Render the files that are stored beside a record's tables."""

from storage.store.reader import Record
from storage.store.runs import REPORT
from tasks.reports.chart_images import render_chart_images
from tasks.reports.context import NO_CONTEXT, PageContext
from tasks.reports.kinds import get_page_kind, render_result_page


def draw_page(record: Record, context: PageContext = NO_CONTEXT) -> str:
    """Render the page of `record` as one HTML file."""
    return render_result_page(record, context, get_page_kind(record.kind).charts(record))


def render_report_files(
    record: Record, context: PageContext = NO_CONTEXT, *, with_images: bool = True
) -> tuple[dict[str, bytes], dict[str, str]]:
    """Render the page and CSV files by name and, if `with_images`, the main plots as data URLs."""
    kind = get_page_kind(record.kind)
    charts = kind.charts(record)
    page = render_result_page(record, context, charts)
    stills = {name: charts[name] for name in kind.stills if name in charts}
    images = render_chart_images(stills) if with_images else {}
    return {REPORT: page.encode(), **kind.exports(record)}, images
