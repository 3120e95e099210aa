"""A known price series, written in the layouts that planners bring."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from storage.files import InputFile
from storage.sources.prices.history import HistoryWindow
from storage.sources.prices.reader import read_prices
from storage.tables.parse_options import ParseOptions, TableOptions

MADRID = "Europe/Madrid"
SPANS = {
    "summer": (date(2025, 6, 13), date(2025, 6, 15)),
    "spring": (date(2025, 3, 29), date(2025, 3, 31)),
    "autumn": (date(2024, 10, 26), date(2024, 10, 28)),
    "switch": (date(2025, 9, 29), date(2025, 10, 2)),
    "quarterly autumn": (date(2025, 10, 25), date(2025, 10, 27)),
    "quarterly spring": (date(2026, 3, 28), date(2026, 3, 30)),
}


def build_distinct_prices(span, seed=0):
    """Build `start` in UTC, `minutes` and `price`, with all prices distinct."""
    hours = HistoryWindow(*SPANS[span]).hours
    is_quarterly = hours >= pd.Timestamp("2025-10-01", tz=MADRID)
    starts = hours.repeat(np.where(is_quarterly, 4, 1))
    past = pd.Series(starts).groupby(starts).cumcount().to_numpy()
    cents = np.random.default_rng(seed).choice(20_000, len(starts), replace=False) - 1000
    rows = {
        "start": starts + pd.to_timedelta(15 * past, unit="min"),
        "minutes": np.where(is_quarterly, 15, 60).repeat(np.where(is_quarterly, 4, 1)),
        "price": cents / 100,
    }
    return pd.DataFrame(rows)


@dataclass
class LocalPeriods:
    """The periods of a series in one time zone, with dates in one format."""

    rows: pd.DataFrame
    zone: str = MADRID
    date_format: str = "%d/%m/%Y"

    def __post_init__(self):
        self.length = pd.to_timedelta(self.rows["minutes"], unit="min")
        self.start = self.rows["start"].dt.tz_convert(self.zone)
        self.end = self.start + self.length
        self.wall_end = self.start.dt.tz_localize(None) + self.length
        self.day = self.start.dt.strftime(self.date_format)
        self.elapsed = self.day.groupby(self.day).cumcount()
        self.on_clock = (60 * self.start.dt.hour + self.start.dt.minute) // self.rows["minutes"]
        self.per_hour = 60 // self.rows["minutes"]

    def format_timestamp(self, times):
        return times.dt.strftime(f"{self.date_format} %H:%M")

    def clock(self, times, day_start="00:00"):
        return times.dt.strftime("%H:%M").replace("00:00", day_start)

    def hours_and_quarters(self, count):
        label = "H" + (count // self.per_hour + 1).astype(str)
        return label.mask(self.per_hour == 4, label + "Q" + (count % 4 + 1).astype(str))


# Layouts whose times are a clock's. The first column's header can name that clock.
CLOCK_LAYOUTS = {
    "stamp": lambda at: {"Fecha y hora": at.format_timestamp(at.start)},
    "offset": lambda at: {"timestamp": at.start.map(pd.Timestamp.isoformat)},
    "unix": lambda at: {"time": at.start.map(lambda start: int(start.timestamp()))},
    "date and clock": lambda at: {"Hora": at.clock(at.start), "Fecha": at.day},
    "hour and minute": lambda at: {
        "hour": at.start.dt.hour,
        "minute": at.start.dt.minute,
        "date": at.day,
    },
    "start and end": lambda at: {
        "Start": at.format_timestamp(at.start),
        "End": at.format_timestamp(at.end),
    },
    "named end": lambda at: {"Period end": at.format_timestamp(at.end)},
    "named end on the wall": lambda at: {"Fecha hora fin": at.format_timestamp(at.wall_end)},
    "offset end": lambda at: {"time_end": at.end.map(pd.Timestamp.isoformat)},
    "unnamed end": lambda at: {"time": at.format_timestamp(at.end)},
    "to 24:00": lambda at: {"Hora": at.clock(at.wall_end, "24:00"), "Fecha": at.day},
    "to 23:59": lambda at: {"Hora": at.clock(at.end, "23:59"), "Fecha": at.day},
    "to 00:00": lambda at: {"Hora": at.clock(at.end), "Dia": at.day},
    "clock range": lambda at: {
        "Intervalo": at.clock(at.start) + "-" + at.clock(at.wall_end, "24:00"),
        "Data": at.day,
    },
    "date with range": lambda at: {
        "time": at.format_timestamp(at.start) + " - " + at.clock(at.end)
    },
    "stamp range": lambda at: {
        "MTU": at.format_timestamp(at.start) + " - " + at.format_timestamp(at.end)
    },
}
# Layouts that number the market's periods.
NUMBERED_LAYOUTS = {
    "period": lambda at: {"Fecha": at.day, "Periodo": at.elapsed + 1},
    "clock period": lambda at: {"Fecha": at.day, "Hora": at.on_clock + 1},
    "H1Q1": lambda at: {"Date": at.day, "Period": at.hours_and_quarters(at.elapsed)},
    "clock H1Q1": lambda at: {"Date": at.day, "Period": at.hours_and_quarters(at.on_clock)},
    "hour and quarter": lambda at: {
        "Fecha": at.day,
        "Hora": at.elapsed // at.per_hour + 1,
        "Cuarto": (at.elapsed % 4 + 1).astype(str).where(at.per_hour == 4, ""),
    },
    "year, month, day": lambda at: {
        "Año": at.start.dt.year,
        "Mes": at.start.dt.month,
        "Día": at.start.dt.day,
        "Hora": at.elapsed + 1,
    },
}


def read_bytes(content, zone="ES", *options, **parse_options):
    """Read the prices from a file with this content. `options` are those of `--table`."""
    tables = tuple(map(TableOptions.model_validate, options))
    file = InputFile.from_bytes("table", content)
    return read_prices([file], zone, parse_options=ParseOptions(**parse_options, tables=tables))


def convert_to_price_rows(prices):
    """Convert prices to tuples of start, minutes and price."""
    periods = prices.periods
    values = periods["price_eur_per_mwh"].round(6)
    return list(zip(periods.index, periods["minutes"], values, strict=True))
