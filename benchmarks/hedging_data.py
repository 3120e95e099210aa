"""The inputs of the hedging backtest: real fuel prices and futures, and a hybrid site's series."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from pathlib import Path

import pandas as pd

from vpp_models.horizon import MARKET_TIMEZONE, Horizon

_SITE_SHARE = 1 / 600  # of Spain's wind and solar output
_DAY_AHEAD_COLUMNS = {
    "wind_entsoe_da_forecast_mw": "wind_mw",
    "solar_entsoe_da_forecast_mw": "solar_mw",
}
_FORECAST_LEAD = pd.Timedelta(hours=15)  # before the delivery day, so that its orders have it
# A week's members are the same season's wind in four previous years, and its sun in the last one.
_WIND_LAGS = [pd.Timedelta(weeks=52 * year + week) for year in range(1, 5) for week in range(-2, 3)]
_SOLAR_LAGS = [pd.Timedelta(weeks=52, days=days) for days in range(-19, 20, 2)]
_GROWTH_WINDOW = pd.Timedelta(weeks=13)
_YEAR = pd.Timedelta(weeks=52)
_HISTORY = pd.Timedelta(weeks=53)


@dataclass(frozen=True)
class MarketData:
    """The paths of the real tables, a directory for derived ones, and the weeks to cover."""

    prices: Path
    fuels: Path
    futures: Path
    national: Path
    directory: Path
    mondays: list[date]

    @cached_property
    def fuel_series(self) -> Path:
        """A series table of gas and CO2 settlement prices."""
        names = {"mibgas_pvb_day_ahead_eur_mwh": "gas", "eua_eur_t": "co2"}
        table = pd.read_csv(self.fuels).rename(columns=names)[["trade_date", "gas", "co2"]]
        table[table["trade_date"] >= "2021"].to_csv(self.directory / "fuels.csv", index=False)
        return self.directory / "fuels.csv"

    @cached_property
    def friday_futures(self) -> dict[date, float]:
        """By Monday, the week future's settlement price on the Friday before."""
        table = pd.read_csv(self.futures, parse_dates=["trade_date", "delivery_first"])
        is_friday = table["delivery_first"] - table["trade_date"] == pd.Timedelta(days=3)
        quotes = table[is_friday & table["tradable"] & (table["product"] == "week")]
        return dict(zip(quotes["delivery_first"].dt.date, quotes["price_eur_mwh"], strict=True))

    @cached_property
    def _site_mw(self) -> pd.DataFrame:
        table = pd.read_csv(self.national, index_col=0, parse_dates=True).rename_axis("time")
        columns = [*_DAY_AHEAD_COLUMNS.values(), *_DAY_AHEAD_COLUMNS]
        return (_SITE_SHARE * table[columns].clip(lower=0)).round(3)

    @cached_property
    def _actual_mw(self) -> pd.DataFrame:
        actual_mw = self._site_mw[list(_DAY_AHEAD_COLUMNS.values())]
        # A gap takes the forecast. Solar output has no other value before 2024.
        actual_mw = actual_mw.fillna(
            self._site_mw[list(_DAY_AHEAD_COLUMNS)].rename(columns=_DAY_AHEAD_COLUMNS)
        )
        return actual_mw.fillna(actual_mw.shift(24))

    @cached_property
    def day_ahead_series(self) -> Path:
        """A series table of the site's output, and of its real day-ahead forecasts."""
        first_day = self.mondays[0] - timedelta(weeks=1)
        day_count = (self.mondays[-1] - first_day).days + 7
        times = Horizon.days(first_day, day_count, MARKET_TIMEZONE, 60).times
        forecast_mw = self._site_mw[list(_DAY_AHEAD_COLUMNS)].rename(columns=_DAY_AHEAD_COLUMNS)
        forecast_mw = forecast_mw.fillna(self._actual_mw.shift(48)).loc[times]
        day_starts = times.tz_convert(MARKET_TIMEZONE).normalize().tz_convert("UTC")
        forecast_mw["issued"] = day_starts - _FORECAST_LEAD
        return self._write_table("days", [self._actual_mw.loc[times], forecast_mw])

    def write_week_ensemble(self, monday: date, issue_time: pd.Timestamp) -> tuple[Path, Path]:
        """Write a climatology of the site's output in a week: alone, and after its past output.

        Solar members are scaled by the growth in output over the last year.
        """
        actual_mw = self._actual_mw
        issued = issue_time.floor("h")
        times = pd.date_range(issued.floor("D"), Horizon.week(monday).end, freq="h")
        recent_mw, year_ago_mw = (
            actual_mw.loc[end - _GROWTH_WINDOW : end, "solar_mw"].mean()
            for end in (issued, issued - _YEAR)
        )
        tables = []
        for member, (wind_lag, solar_lag) in enumerate(zip(_WIND_LAGS, _SOLAR_LAGS, strict=True)):
            columns = {
                "wind_mw": actual_mw["wind_mw"][times - wind_lag].to_numpy(),
                "solar_mw": actual_mw["solar_mw"][times - solar_lag].to_numpy()
                * recent_mw
                / year_ago_mw,
            }
            tables.append(pd.DataFrame(columns, times).assign(issued=issued, member=member))
        history = actual_mw.loc[issued - _HISTORY : issued]
        return self._write_table("week", tables), self._write_table("drivers", [history, *tables])

    def _write_table(self, name: str, tables: list[pd.DataFrame]) -> Path:
        table = pd.concat(tables).rename_axis("time").reset_index()
        if "member" in table:
            table = table.astype({"member": "Int64"})
        path = self.directory / f"{name}.parquet"
        table.to_parquet(path, index=False)
        return path
