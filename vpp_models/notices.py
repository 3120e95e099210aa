"""Notices: messages that accompany a run's results, each with a code and a level."""

from collections.abc import Sequence
from enum import Enum, StrEnum
from typing import Self


class Level(StrEnum):
    """Severity of a notice for a user who is about to act on the run."""

    INFO = "info"  # how the result was made
    WARNING = "warning"  # a gap, fallback or limit affects the results
    CRITICAL = "critical"  # check this before signing or bidding


class Code(Enum):
    """Each kind of notice, with its level and meaning. Programs may rely on `key`."""

    SYNTHETIC = Level.CRITICAL, "An input is generated, not real."
    STALE_QUOTE = Level.CRITICAL, "A contract's quote is far from the price forecast."
    FLOOR_IN_DOUBT = Level.CRITICAL, "Out of sample, CVaR is under its floor, or may be."
    PERIOD_FAILED = Level.CRITICAL, "One week or day of a backfill failed."
    SIGNED_IN_DOUBT = Level.CRITICAL, "The contracts that are counted may not be those signed."
    TRADES_IN_DOUBT = Level.CRITICAL, "A recorded trade or meter reading is missing or corrupt."
    NEWER_DATA = (
        Level.CRITICAL,
        "An input changed after the issue time, and the change is not used.",
    )

    UNUSED_OPTION = Level.WARNING, "A flow was given an option that it does not use."
    FILE_SKIPPED = Level.WARNING, "A file in a directory or zip could not be read."
    FILE_DAMAGED = Level.WARNING, "Part of a file is corrupt or conflicting."
    COLUMN_SKIPPED = Level.WARNING, "A column holds no numbers, and is left out."
    CHECK_INPUT = Level.WARNING, "Values are used as given, but look implausible."
    INPUT_CORRECTED = Level.WARNING, "A table's dates or values are corrected as they are read."
    PRICES_MISSING = Level.WARNING, "Some periods have no price."
    PRICES_FILLED = Level.WARNING, "Missing prices are filled from other weeks."
    CORRECTED_LATER = Level.WARNING, "A correction came after the issue time, and is not used."
    NOT_RECHECKED = Level.WARNING, "Cached days could not be checked for a correction."
    NO_AUCTION_RESULT = Level.WARNING, "An auction has no published result, so it traded nothing."
    COARSE_PRICES = Level.WARNING, "Hourly prices are used for quarter-hours."
    SHORT_HISTORY = Level.WARNING, "A history is short, has gaps, or ends early."
    NO_PRICE_LIMITS = Level.WARNING, "The market's price limits are not applied."
    MODEL_FALLBACK = Level.WARNING, "A fit failed, so default values are used."
    OLDER_FORECAST = Level.WARNING, "An older weather run is used instead of the newest."
    SURFACE_WIND = Level.WARNING, "Wind at 10 m is used instead of wind near hub height."
    MEMBERS_MISSING = Level.WARNING, "The ensemble has fewer members than it declares."
    CLIMATOLOGY = Level.WARNING, "Historical weather is used instead of a forecast."
    SHORT_CALIBRATION = Level.WARNING, "The national indices are calibrated on few hours of output."
    SHARED_WIND = Level.WARNING, "Several farms share one wind series."
    WEATHER_APART = Level.WARNING, "A farm's weather is sampled independently of the price."
    MARKET_BET = Level.WARNING, "A contract is signed mainly as a bet against the market."
    WEEKLY_COMMITMENT = Level.WARNING, "The plant cannot be valued daily, so its plan fixes hours."
    NOT_ANCHORED = Level.WARNING, "No future is known for the week, so the forecast has no anchor."
    NO_PRICE_FORECAST = Level.WARNING, "The table of price forecasts lacks a day of the period."
    HINDSIGHT = Level.WARNING, "A result may use data from after the issue time."
    PROXY = Level.WARNING, "A forecast or a model is used instead of actual data."
    STATE_NOT_CARRIED = Level.WARNING, "The initial state is uncertain until it is measured."
    TARGET_LOWERED = Level.WARNING, "A final storage level is unreachable, and is lowered."
    LATER_RUN_IGNORED = Level.WARNING, "A stored run is ignored, since it was issued later."
    DAMAGED_RUN = Level.WARNING, "A stored run is corrupt, and is ignored."
    TRIAL = Level.WARNING, "The run is a trial, and does not count until it is adopted."
    SUPERSEDES = Level.WARNING, "The run replaces one that may have been acted on or built on."
    NO_RECORD = Level.WARNING, "A week or day has trials, but no run of record to build on."
    WEEKLY_SETTING = Level.WARNING, "A setting for the week is scaled to the day, or left out."
    FORCED_OUTAGE = Level.WARNING, "An outage overrides a unit's commitment or ramps."
    OUTPUT_NOT_POSSIBLE = Level.WARNING, "A schedule was infeasible; actual output is settled."
    INTERVAL_WITHHELD = Level.WARNING, "A sample is too small for a valid confidence interval."
    ASSUMED_CUT_OUT = Level.WARNING, "A turbine's curve is extended to an assumed cut-out speed."
    STALE_SERIES = Level.WARNING, "A value of a series is held far longer than its usual step."
    PART_DELIVERY = Level.WARNING, "A contract also delivers outside the period that is valued."
    LEFT_OUT = Level.WARNING, "A run leaves out a part of the plant, or one of its markets."
    NO_PURCHASE_UNIT = Level.WARNING, "A market unit sells and buys under one code."
    FUEL_RISK_LEFT_OUT = Level.WARNING, "A fuel or CO2 price has no history, so it adds no risk."
    MIXED_MODES = Level.WARNING, "A storage asset is dispatched in two modes at once."
    TIME_LIMIT = Level.WARNING, "A solve stopped at its time limit."
    NEGATIVE_INFLOW = Level.WARNING, "Some simulated inflows are negative."
    NOT_SIGNED = Level.WARNING, "A plan's contracts are not recorded as signed, and do not count."
    ALREADY_SIGNED = Level.WARNING, "A plan adds to contracts that are already signed."
    NOT_SETTLED = Level.WARNING, "A week or day could not be settled."
    NOT_SCORED = Level.WARNING, "Some weeks could not be scored, or their fit gave a warning."
    UNCLASSIFIED = Level.WARNING, "The text has no code, as in a run stored by release 0.1."

    ASSUMED_CLOCK = Level.INFO, "Times with no UTC offset are read in a stated time zone."
    UNIT_CONVERTED = (
        Level.INFO,
        "A price is converted from the unit that the market's rules give it.",
    )
    NEAREST_POINT = Level.INFO, "The nearest grid point is used, with no interpolation."
    OTHER_MARKETS = Level.INFO, "The files hold prices of another market."
    SEVERAL_RUNS = Level.INFO, "The files hold several weather runs."
    ANCHORED = Level.INFO, "The price forecast is anchored at a forward quote."
    FORECAST_BLENDED = Level.INFO, "Another price forecast is blended with the model's."
    BIAS_CORRECTED = Level.INFO, "Wind is corrected from the farms' own history."
    CALIBRATED = Level.INFO, "The national indices are calibrated on published output."
    CERTAIN_PERIODS = Level.INFO, "The first periods are taken as certain."
    STATE_CARRIED = Level.INFO, "The initial state follows from stored orders or a stored plan."
    STATE_MEASURED = Level.INFO, "The initial state is a measured one."
    SEASON_TARGET = Level.INFO, "A reservoir's target comes from a season run."
    SEASON_LIMIT = Level.INFO, "A plan applies a limit that the season sets."
    OUTAGE_AHEAD = Level.INFO, "A unit ends the period ready to stop for an outage that follows."
    LEVEL_ADJUSTED = (
        Level.INFO,
        "A week's or day's initial level differs from the last settled level.",
    )
    SERIES_USED = Level.INFO, "How a series' values were taken from its table."
    HEDGE_LIMIT = Level.INFO, "Hedging only limits what the contracts may sign."
    FLOOR_MET = Level.INFO, "Out of sample, CVaR meets its floor."

    def __init__(self, level: Level, meaning: str) -> None:
        self.level = level
        self.meaning = meaning

    @property
    def key(self) -> str:
        """The code's identifier in JSON and manifests.

        >>> Code.STALE_QUOTE.key
        'stale-quote'
        """
        return self.name.lower().replace("_", "-")


class Notice(str):
    """A message with its code. Branch on `code`, never on the text.

    It is a `str`, so that a list of warnings can be printed, joined and stored as plain texts.

    >>> Notice(Code.PROXY, "wind is settled on a PROXY").as_row()
    {'code': 'proxy', 'level': 'warning', 'text': 'wind is settled on a PROXY'}
    """

    code: Code

    def __new__(cls, code: Code, text: str) -> Self:
        notice = super().__new__(cls, text)
        notice.code = code
        return notice

    def __reduce__(self) -> tuple[type[Self], tuple[Code, str]]:
        return type(self), (self.code, str(self))

    @classmethod
    def of(cls, text: str) -> Notice:
        """Return `text` if it is a notice, else wrap it with the code `UNCLASSIFIED`."""
        return text if isinstance(text, Notice) else cls(Code.UNCLASSIFIED, text)

    def as_row(self) -> dict[str, str]:
        """Serialize the notice for JSON and manifests."""
        return {"code": self.code.key, "level": self.code.level.value, "text": str(self)}


def format_proxy_label(proxies: Sequence[str]) -> str:
    """Format the suffix of a total's label that names its `proxies`; empty if there are none.

    >>> "Cash" + format_proxy_label(["PV", "wind"])
    'Cash (on PROXY PV, wind)'
    """
    return f" (on PROXY {', '.join(proxies)})" if proxies else ""
