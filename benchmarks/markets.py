"""Benchmark the intraday and aFRR stages by the quarter-hour, on synthetic prices."""

from collections.abc import Iterator
from datetime import date, timedelta
from functools import partial
from pathlib import Path

from benchmarks.commands import run_vpp
from benchmarks.inputs import SEED, Inputs
from benchmarks.measure import Row, measure_wall_time
from flows.market_orders import market_orders
from flows.orders import day_orders
from storage.config.reader import read_plant_file
from storage.synthetic import generate_prices
from storage.synthetic_markets import write_market_files
from tasks.windows import get_market_timetable
from vpp_models.markets.ledger import LATER_AUCTIONS

_PLANT = Path(__file__).parent / "plants" / "markets" / "battery.toml"
_FIRST_DAY, _LAST_DAY = date(2026, 1, 12), date(2026, 7, 12)
_PRICE_LEVEL_EUR_PER_MWH = 65
_MAX_STAGE_S = 3
_MAX_REPLAY_S = 600


def _write_plant(directory: Path, *, has_ida3: bool) -> Path:
    """Write the battery with synthetic prices of every market to `directory`."""
    directory.mkdir()
    first_day = _FIRST_DAY - timedelta(weeks=27)
    prices = generate_prices(first_day, _LAST_DAY, _PRICE_LEVEL_EUR_PER_MWH, SEED)
    table = prices.rename_axis("time").to_frame("price_eur_per_mwh").assign(synthetic=1)
    table.to_csv(directory / "prices.csv")
    write_market_files(directory, prices, SEED)
    text = _PLANT.read_text().replace('"ida2"]', '"ida2", "ida3"]' if has_ida3 else '"ida2"]')
    paths = "".join(f'{key} = "{key}.csv"\n' for key in ("prices", *LATER_AUCTIONS))
    (directory / "plant.toml").write_text(f"{text}\n[data]\n{paths}")
    return directory / "plant.toml"


def benchmark_markets(inputs: Inputs) -> Iterator[Row]:
    """Measure each stage of one day after start-up, and a half-year's replay."""
    plant = _write_plant(inputs.directory / "market-stages", has_ida3=True)
    store = str(plant.parent / "store")
    settings = read_plant_file(plant)
    for day in (_FIRST_DAY, _FIRST_DAY + timedelta(days=1)):  # the first day loads the libraries
        stages = {"day-ahead": partial(day_orders.fn, str(plant), day, store=store)}
        for market in LATER_AUCTIONS:
            start = get_market_timetable(market).get_window(settings, day).delivery_start
            stages[market] = partial(
                market_orders.fn, str(plant), market, start.isoformat(), store=store
            )
        seconds = {market: measure_wall_time(stage)[0] for market, stage in stages.items()}
    for market, stage_s in seconds.items():
        work = f"A battery's {market} orders, with their page"
        yield Row(work, f"{stage_s:.1f} s", f"{_MAX_STAGE_S} s", stage_s <= _MAX_STAGE_S)

    plant = _write_plant(inputs.directory / "market-replay", has_ida3=False)
    replay_s, memory, _ = run_vpp(inputs, "replay", plant, "--from", _FIRST_DAY, "--to", _LAST_DAY)
    yield Row(
        "`vpp replay` of 26 weeks with IDA1, aFRR and IDA2",
        f"{replay_s:.0f} s, {memory.peak_gb:.2f} GB",
        f"{_MAX_REPLAY_S} s",
        replay_s <= _MAX_REPLAY_S,
    )
