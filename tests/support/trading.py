"""A desk with random trades, meters and prices, and its cash computed with no product code."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tests.support.commands import vpp

MADRID = "Europe/Madrid"
PLANT = """name = "desk"
[pool]
fee_eur_per_mwh = 0.25
[[thermal]]
name = "ccgt"
unit = "CCGT1"
min_power_mw = 100
max_power_mw = 300
min_up_h = 4
min_down_h = 3
cold_start_h = 12
initial_status_h = -40
startup_ramp_mw = 150
shutdown_ramp_mw = 150
ramp_up_mw_per_h = 200
ramp_down_mw_per_h = 200
fixed_cost_eur_per_h = 900
variable_cost_eur_per_mwh = 71.5
hot_start_eur = 8000
cold_start_eur = 21000
tax_rate = 0.07
[[battery]]
name = "cells"
unit = "BESS1"
purchase_unit = "BESS1C"
power_mw = 10
energy_mwh = 30
initial_energy_mwh = 12
charge_efficiency = 0.95
discharge_efficiency = 0.95
wear_eur_per_mwh = 3
[data]
prices = "prices.csv"
imbalance_up = "surplus.csv"
imbalance_down = "deficit.csv"
"""


@dataclass
class TradingDesk:
    """A plant file and a store in `directory`. `rows` has every quarter-hour's facts."""

    directory: object
    rows: pd.DataFrame

    @classmethod
    def create(cls, directory, first_day, last_day, seed=1):
        end = pd.Timestamp(last_day) + pd.Timedelta(days=1)
        times = pd.date_range(first_day, end, freq="15min", tz=MADRID, inclusive="left")
        random = np.random.default_rng(seed)
        count = len(times)
        price = random.normal(80, 45, count).round(2)
        runs = (times.hour >= 7) & (times.hour < 23) & (times.day % 5 > 0)
        ccgt_mw = (runs * random.uniform(120, 280, count)).round(1)
        cells_mw = (random.uniform(0, 10, count) * random.choice([-1, 0, 0, 1], count)).round(1)
        rows = pd.DataFrame(
            {
                "price": price,
                "surplus": (price - random.uniform(0, 40, count)).round(2),
                "deficit": (price + random.uniform(0, 30, count)).round(2),
                "sold_CCGT1": ccgt_mw,
                "sold_BESS1": cells_mw,
                "metered_CCGT1": (ccgt_mw * random.normal(1, 0.02, count)).round(3),
                "metered_BESS1": (cells_mw * random.uniform(0.9, 1, count)).round(3),
            },
            times.rename("time"),
        )
        desk = cls(directory, rows)
        desk.plant.write_text(PLANT)
        desk.write_prices()
        return desk

    @property
    def plant(self):
        return self.directory / "plant.toml"

    @property
    def store(self):
        return self.directory / "store"

    def write(self, name, table):
        table.to_csv(self.directory / name)
        return self.directory / name

    def write_prices(self):
        for name, column in (("prices", "price"), ("surplus", "surplus"), ("deficit", "deficit")):
            self.write(f"{name}.csv", self.rows[column].rename("price_eur_per_mwh"))

    def _melt(self, prefix):
        table = self.rows.filter(like=prefix).rename(columns=lambda name: name[len(prefix) :])
        return table.melt(var_name="unit", value_name="mw", ignore_index=False)

    def write_results(self):
        """Write the trades as a market does, with no row for a period with no trade."""
        return self.write("results.csv", self._melt("sold_").query("mw != 0"))

    def write_meters(self):
        table = self._melt("metered_")
        return self.write("meters.csv", table.assign(kwh=(table.pop("mw") * 250).round(3)))

    def run(self, command, *arguments):
        return vpp(command, self.plant, *arguments, "--store", self.store, "--json")

    def record_results(self):
        path = self.write_results()
        for day in dict.fromkeys(self.rows.index.date):
            assert self.run("results", path, "--day", day).json["source"] == "results.csv"

    def settle(self, *arguments):
        days = "--from", self.rows.index[0].date(), "--to", self.rows.index[-1].date()
        return self.run("settle", *days, "--no-server", *arguments)

    def compute_cash_eur(self, hedges=()):
        """Compute each day's cash in one pass. A hedge is its start, end, MW and price."""
        cash_eur = {}
        off_hours, was_on = 40, False
        for _, quarters in self.rows.groupby(self.rows.index.tz_convert("UTC").floor("h")):
            is_on = (quarters["metered_CCGT1"] > 0).any()
            eur = -900.0 * is_on
            if is_on and not was_on:
                eur -= 21000 if off_hours > 3 + 12 else 8000
            off_hours, was_on = (0 if is_on else off_hours + 1), is_on
            for row in quarters.itertuples():
                sold = row.sold_CCGT1, row.sold_BESS1
                deviations = row.metered_CCGT1 - sold[0], row.metered_BESS1 - sold[1]
                net_mw = sum(deviations)
                eur_per_h = (
                    sum(sold) * row.price
                    + net_mw * (row.surplus if net_mw > 0 else row.deficit)
                    - 0.25 * sum(map(abs, (*sold, *deviations)))
                    - (71.5 + 0.07 * row.price) * row.metered_CCGT1
                    - 3 * max(row.metered_BESS1, 0)
                )
                for start, end, mw, price in hedges:
                    eur_per_h += mw * (price - row.price) * (start <= row.Index < end)
                eur += eur_per_h / 4
            day = str(quarters.index[0].date())
            cash_eur[day] = cash_eur.get(day, 0.0) + eur
        return cash_eur
