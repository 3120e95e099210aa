"""A small plant with synthetic inputs on disk, for any weeks."""

import re
from datetime import date, timedelta

import numpy as np
import pandas as pd

from storage.synthetic import generate_ensemble, generate_prices
from storage.weather.grids import Site
from tests.support.commands import EXAMPLES

MONDAY = date(2024, 6, 10)
SITE = Site(41.6, -1.1)
LIGHT = """
[saa]
replications = 3
sample_size = 20
selection_batches = 2
evaluation_batches = 2
gap_replications = 2
batch_size = 100

[prices]
history_weeks = 6
"""


def remove_anchor(example):
    """Remove the `[prices]` section from an example's text, so that a test can add its own."""
    return re.sub(r"(?m)^#.*\n\[prices\]\n(.+\n)+", "", example)


def set_default_key(text, section, key, value):
    """Add `key` to `section` of the plant file `text`, unless the text already sets it."""
    if re.search(rf"(?m)^{key} =", text):
        return text
    if f"[{section}]\n" not in text:
        text += f"\n[{section}]\n"
    return text.replace(f"[{section}]\n", f"[{section}]\n{key} = {value}\n")


def write_plant(directory, extra="", settings=LIGHT, **replaced):
    """Write the demo's plant, with small samples, no anchor and no hedge limits.

    A keyword sets its first match.
    """
    text = remove_anchor((EXAMPLES / "demo.toml").read_text()) + settings + extra
    text = set_default_key(text, "risk", "hedge_only", "false")
    text = set_default_key(text, "prices", "anchor", '"none"')
    text = re.sub(r"quoted_for = \S+", f"quoted_for = {MONDAY}", text)
    for key, value in replaced.items():
        lines = text.split("\n")
        at = next(n for n, line in enumerate(lines) if line.startswith(f"{key} ="))
        text = "\n".join([*lines[:at], f"{key} = {value}", *lines[at + 1 :]])
    path = directory / "plant.toml"
    path.write_text(text, "utf-8")
    return path


def generate_week_prices(monday=MONDAY, weeks_after=1):
    """Generate hourly prices, from seven weeks before `monday` to `weeks_after` after it."""
    first = monday - timedelta(weeks=7)
    last = monday + timedelta(weeks=weeks_after, days=-1)
    return generate_prices(first, last, 65, 1)


def write_prices(path, prices):
    """Write a price table as CSV."""
    prices.rename("price_eur_per_mwh").rename_axis("time").to_csv(path)
    return path


def write_wind(path, monday=MONDAY, days_before=1, last_step_h=204, members=4, seed=1):
    """Write a synthetic ensemble as GRIB, from the 00:00 UTC run `days_before` the Monday."""
    run = pd.Timestamp(monday - timedelta(days=days_before), tz="UTC")
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(generate_ensemble(run, SITE, seed, members, last_step_h))
    return path


def write_week(directory, monday=MONDAY, **plant):
    """Write one week's inputs, and return the arguments of `vpp plan` or `vpp scenarios`."""
    return [
        write_plant(directory, **plant),
        *("--week", monday),
        *("--prices", write_prices(directory / "prices.csv", generate_week_prices(monday))),
        *("--wind", write_wind(directory / "wind.grib2", monday)),
    ]


def write_wind_history(path, first, last):
    """Write smooth hourly wind speeds at the demo's hub height, as CSV."""
    times = pd.date_range(first, last, freq="h", tz="UTC")
    speeds = 7 + 3 * np.sin(np.arange(len(times)) / 31)
    history = pd.DataFrame({"time": times, "height_m": 98, "speed_m_per_s": speeds.round(2)})
    history.to_csv(path, index=False)
    return path
