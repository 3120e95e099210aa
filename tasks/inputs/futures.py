"""Input of the week's base-load futures price as of the issue time."""

from collections.abc import Iterable, Sequence

import pandas as pd

from storage.config.reader import PlantFile
from storage.files import InputFile
from storage.series.futures import Future, Futures, read_futures
from tasks.inputs.entry import Input, InputRequirements, LoadAttempt
from tasks.inputs.load import LoadResult, compute_checksums, parse_files
from tasks.inputs.period import Period, Week
from vpp_models.errors import BadInputError
from vpp_models.notices import Code, Notice

_MAX_QUOTE_AGE = pd.Timedelta(days=7)


def _parse_futures(files: Sequence[InputFile], settings: PlantFile) -> Futures:
    if len(files) != 1:
        raise BadInputError(f"--futures names {len(files)} files; give one table")
    return read_futures(files[0], settings.parse_options, settings.zone)


class FuturesInput(Input[Future | None]):
    """The week's latest futures quote; None if there is no recent one. Not loaded for days."""

    name = "futures"
    step = "read futures"
    keys = ("futures",)

    def check_paths(self, settings: PlantFile) -> None:
        if settings.prices.anchor == "futures" and not settings.data.futures:
            raise BadInputError(
                'anchor = "futures" needs a table of them; pass --futures, or add futures under '
                "[data]"
            )
        super().check_paths(settings)

    def is_needed(self, period: Period, needs: InputRequirements) -> bool:
        settings = period.settings
        is_requested = bool(settings.data.futures) or settings.prices.anchor == "futures"
        return is_requested and isinstance(period, Week)

    def read(self, attempt: LoadAttempt) -> LoadResult[Future | None]:
        period = attempt.period
        settings = attempt.settings
        self.check_paths(settings)
        _, futures = parse_files(_parse_futures, settings, settings.data.paths("futures"))
        future = futures.get_week_quote(period.monday, period.issue_time)
        notices = futures.notices
        if future is None or period.issue_time - future.known_at > _MAX_QUOTE_AGE:
            future = None
            text = (
                f"{futures.file.name} has no base-load future for just the week of {period.monday} "
                "from the 7 days before the issue time, so the plan is made WITHOUT one"
            )
            notices += (Notice(Code.NOT_ANCHORED, text),)
        return LoadResult(future, compute_checksums([futures.file]), notices)

    def get_fingerprint_parts(self, data: Future | None, period: Period) -> Iterable[object]:
        return [data]

    def description(self, data: Future | None, period: Period) -> str | None:
        if data is None:
            return None
        return f"{data.eur_per_mwh:.2f} EUR/MWh, known at {data.known_at:%Y-%m-%d %H:%M} UTC"


FUTURES = FuturesInput()
