"""Download Spain's aFRR capacity prices, activation and energy prices from ESIOS."""

from collections.abc import Sequence
from datetime import date
from functools import partial

from storage.files import InputFile
from storage.sources.downloads import esios
from storage.sources.downloads.corrections import VersionSelector
from storage.sources.downloads.http import Progress, Session
from storage.sources.prices.records import Zone
from storage.sources.reserve.esios import INDICATORS, SEPARATE_PRICES_FROM
from vpp_models.errors import BadInputError
from vpp_models.scenarios.markets.history import CAPACITY, ENERGY


def require_published(zone: Zone) -> None:
    """Raise `BadInputError` unless ESIOS publishes the aFRR results of `zone`."""
    if zone != "ES":
        raise BadInputError(
            f"ESIOS has aFRR prices only for Spain; for {zone}, give REN's as files, with --afrr "
            "or under [data] afrr"
        )


def fetch_series(session: Session, series: str, first: date, last: date) -> esios.ValuesByDay:
    """Fetch the indicator of `series` by day, bypassing the cache."""
    return esios.fetch_values(session, INDICATORS[series], "ES", first, last, has_one_area=True)


def download_days(
    session: Session,
    days: Sequence[date],
    zone: Zone,
    progress: Progress,
    corrections: VersionSelector,
) -> list[InputFile]:
    """Download a file for each indicator with values on `days`; none with no capacity price."""
    require_published(zone)
    files = {}
    for count, (series, indicator) in enumerate(INDICATORS.items(), start=1):
        url = esios.get_indicator_url(session, indicator)
        fetch = partial(fetch_series, session, series)
        # A period with no activation has no energy price.
        daily = esios.DailyValues(
            session,
            url,
            zone,
            "ESIOS's aFRR results",
            fetch,
            corrections,
            is_sparse=series in ENERGY,
        )
        published_days = [
            day for day in days if series != CAPACITY[0] or day >= SEPARATE_PRICES_FROM
        ]
        by_day = daily.load_values(published_days, lambda *_: None)
        if values := [value for day_values in by_day.values() for value in day_values]:
            files[series] = esios.build_response_file(url, indicator, values)
        progress(count, len(INDICATORS))
    return list(files.values()) if CAPACITY[1] in files else []
