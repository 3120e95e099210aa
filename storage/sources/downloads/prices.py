"""Download prices from OMIE or ESIOS."""

from collections.abc import Sequence
from datetime import date

from storage.files import InputFile
from storage.sources.downloads import esios, omie, omie_intraday, reserve
from storage.sources.downloads.corrections import VersionSelector
from storage.sources.downloads.http import Progress, open_session
from storage.sources.downloads.settings import DownloadSettings
from storage.sources.prices.records import DAY_AHEAD, INDICATORS, Zone
from vpp_models.errors import BadInputError
from vpp_models.markets.ledger import AFRR


def download_prices(
    settings: DownloadSettings,
    source: str,
    days: Sequence[date],
    progress: Progress,
    zone: Zone = "ES",
    market: str = DAY_AHEAD,
    corrections: VersionSelector | None = None,
) -> list[InputFile]:
    """Download the price files of `days` from `source`, which is `omie` or `esios`.

    Only ESIOS has `afrr`. An intraday or aFRR market with no results gives no files.
    `corrections` selects the versions and collects notices. The default selects the latest.
    """
    is_intraday = market in INDICATORS and market.startswith("intraday")
    if source == "omie" and market not in (DAY_AHEAD, AFRR) and not is_intraday:
        raise BadInputError(
            f"OMIE has only day-ahead and intraday prices; for {market} use --source esios"
        )
    corrections = corrections or VersionSelector()
    with open_session(settings) as session:
        if market == AFRR:
            return reserve.download_days(session, days, zone, progress, corrections)
        if source == "esios":
            return esios.download_days(session, days, market, zone, progress, corrections)
        if is_intraday:
            return omie_intraday.download_days(session, days, market, progress, corrections)
        return omie.download_days(session, days, progress, corrections)
