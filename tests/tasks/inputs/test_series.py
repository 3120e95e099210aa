"""Test point-in-time selection and validation of series and position tables."""

import numpy as np
import pandas as pd
import pytest

from storage.config.reader import PlantFile, read_plant_file
from storage.series.weekly import read_quotes
from storage.weather.observed_wind import ObservedWind
from tasks.inputs.actuals import apply_actuals
from tasks.inputs.entry import InputRequirements
from tasks.inputs.gather import gather_inputs
from tasks.inputs.period import Week
from tasks.inputs.plant import PLANT
from tasks.inputs.samplers import apply_hedge_limits, fit_sampler
from tasks.inputs.series import SeriesQuery, load_resolved_plant
from tests.support.commands import vpp
from tests.support.plants import make_contract, make_thermal, make_wind_farm
from tests.support.weeks import MONDAY, generate_week_prices, write_prices, write_wind
from vpp_models import BadInputError, Horizon, MissingDataError, Scenarios
from vpp_models.notices import Code
from vpp_models.series import resample_to_periods
from vpp_models.solvers.saa.problem import draw_sample

WEEK = Horizon.week(MONDAY)  # from 2024-06-10
ISSUED = pd.Timestamp("2024-06-09 10:00", tz="Europe/Madrid")
AT_ISSUE = SeriesQuery(WEEK, ISSUED)
FORECASTS = """time,issued,gas
2024-06-08,,29
2024-06-10,2024-06-07T18:00,30
2024-06-10,2024-06-09T10:00,31.5
2024-06-13,2024-06-07T18:00,33
"""
LATER = """2024-06-10,2024-06-09T10:01,90
2024-06-11,2024-06-09,91
2024-06-09,,92
2024-06-10,,40
2024-06-11,,41
"""


def write_settings(directory, series=None, encoding="utf-8", **keys):
    """Write a series table, and return settings for a unit whose cost is its column `gas`."""
    data = keys.pop("data", {})
    if series is not None:
        (directory / "series.csv").write_bytes(series.encode(encoding))
        data["series"] = [directory / "series.csv"]
    keys.setdefault("thermal", [make_thermal(variable_cost_eur_per_mwh="Gas")])
    return PlantFile(data=data, prices={"history_weeks": 6}, **keys)


def get_daily_cost(plant):
    return resample_to_periods(plant.thermal[0].variable_cost_eur_per_mwh, WEEK)[::24].tolist()


def get_notice_codes(notices):
    return {notice.code for notice in notices} - {Code.ASSUMED_CLOCK}


def load_inputs(directory, series, **keys):
    data = {
        "prices": [write_prices(directory / "prices.csv", generate_week_prices())],
        **keys.pop("data", {}),
    }
    return gather_inputs(
        Week.from_settings(write_settings(directory, series, data=data, **keys), MONDAY),
        InputRequirements(with_terms=True),
    )


def test_latest_known_row_is_forward_filled(tmp_path):
    filled = load_resolved_plant(write_settings(tmp_path, FORECASTS), AT_ISSUE)
    assert get_daily_cost(filled.data) == [31.5] * 3 + [33] * 4
    assert not get_notice_codes(filled.warnings)


def test_later_issues_are_ignored_and_values_are_stored(tmp_path):
    before = load_inputs(tmp_path, FORECASTS)
    after = load_inputs(tmp_path, FORECASTS + LATER)
    assert after[PLANT] == before[PLANT]
    assert after.fingerprint == before.fingerprint
    assert load_inputs(tmp_path, FORECASTS.replace("33", "34")).fingerprint != before.fingerprint
    stored = after.tables["series"]
    assert set(stored["key"]) == {"variable_cost_eur_per_mwh"}
    assert stored["value"].tolist() == [31.5] * 72 + [33] * 96


def test_settlement_uses_actuals_else_latest_issue(tmp_path):
    settings = write_settings(tmp_path, FORECASTS + LATER)
    planned = load_resolved_plant(settings, AT_ISSUE).data
    forecast = Scenarios(WEEK, np.zeros((1, 168)))
    actuals = apply_actuals(settings, planned, forecast, SeriesQuery(WEEK, None))
    assert get_daily_cost(actuals.plant) == [40, 41, 41, 33, 33, 33, 33]
    assert get_notice_codes(actuals.notices) == {Code.PROXY}
    # On Tuesday morning only Monday's outcome is past.
    tuesday = SeriesQuery(WEEK, ISSUED + pd.Timedelta(days=2))
    assert get_daily_cost(apply_actuals(settings, planned, forecast, tuesday).plant)[:2] == [40, 91]


def test_settlement_ignores_rows_after_horizon(tmp_path):
    table = "time,issued,share\n2024-06-01,2024-06-01,1\n2024-06-17,2024-06-16,0\n"
    settings = write_settings(tmp_path, table, thermal=[make_thermal(availability="share")])
    planned = load_resolved_plant(settings, AT_ISSUE).data
    forecast = Scenarios(WEEK, np.zeros((1, 168)))
    assert apply_actuals(settings, planned, forecast, SeriesQuery(WEEK, None)).plant == planned


def test_undated_table_is_known_in_advance_with_settlement_notice(tmp_path):
    settings = write_settings(tmp_path, "time,gas\n2024-06-10,30\n2024-06-12,35\n")
    planned = load_resolved_plant(settings, AT_ISSUE).data
    assert get_daily_cost(planned) == [30] * 2 + [35] * 5
    actuals = apply_actuals(
        settings, planned, Scenarios(WEEK, np.zeros((1, 168))), SeriesQuery(WEEK, None)
    )
    assert get_notice_codes(actuals.notices) == {Code.HINDSIGHT}


def test_trade_date_price_is_known_and_applies_from_day_end(tmp_path):
    rows = [f"2024-06-{day:02},{day}" for day in range(1, 20)]
    settings = write_settings(tmp_path, "\n".join(["trade_date,gas", *rows]))
    filled = load_resolved_plant(settings, AT_ISSUE)
    assert get_daily_cost(filled.data) == [8] * 7
    assert get_notice_codes(filled.warnings) == {Code.SERIES_USED}
    actuals = apply_actuals(
        settings, filled.data, Scenarios(WEEK, np.zeros((1, 168))), SeriesQuery(WEEK, None)
    )
    assert get_daily_cost(actuals.plant) == list(range(9, 16))
    assert not actuals.notices


@pytest.mark.parametrize(
    ("times", "is_stale"),
    [
        (pd.date_range("2024-05-01", "2024-05-20"), True),
        (pd.date_range("2024-06-01", "2024-06-11"), True),
        (pd.date_range("2024-06-01", "2024-06-16"), False),
        (pd.date_range("2024-06-09", "2024-06-15", freq="h"), True),
        (pd.date_range("2024-06-09", "2024-06-17", freq="h"), False),
        (pd.date_range("2024-06-09", "2024-06-17", freq="h").delete(range(50, 60)), True),
        (pd.date_range("2024-01-01", "2024-06-01", freq="MS"), False),
        (pd.DatetimeIndex(["2024-01-01"]), True),
        (pd.DatetimeIndex(["2024-01-01", "2024-06-12", "2024-06-13"]), False),
    ],
)
def test_long_forward_fill_is_reported_stale(times, is_stale, tmp_path):
    table = pd.DataFrame({"time": times, "gas": 30}).to_csv(index=False)
    notices = load_resolved_plant(write_settings(tmp_path, table), AT_ISSUE).warnings
    assert (Code.STALE_SERIES in get_notice_codes(notices)) == is_stale


@pytest.mark.parametrize(
    ("table", "error", "fragments"),
    [
        (None, BadInputError, ["variable_cost_eur_per_mwh of 'gas'", "--series"]),
        ("time,gaz\n2024-06-01,1", BadInputError, ["cost_eur_per_mwh", "series.csv", "gaz?"]),
        ("time,gas\n2024-06-11,1", MissingDataError, ["cost_eur", "series.csv", "06-09 22:00"]),
        ("time,issued,gas\n2024-06-10,2024-06-09T11:00,1", MissingDataError, ["issue time"]),
        ("time,gas\n2024-06-01,1\n2024-06-01,2", BadInputError, ["line 3", "another value"]),
        ("time,Issued at,gas\n2024-06-01,2024-06-20,1", BadInputError, ["name it issued"]),
        ("time,gas\n2024-06-01,dear", BadInputError, ["line 2", "'dear'"]),
        ("time,issued,gas\n2024-06-01,soon,1", BadInputError, ["line 2", "issued"]),
        ("time,gas\n2024-06-01,1e12", BadInputError, ["series.csv", "too large"]),
        (
            "time,member,gas\n2024-06-10,1,1\n2024-06-10,2,1\n2024-06-11,1,1",
            BadInputError,
            ["member 2", "2024-06-10 22:00"],
        ),
    ],
)
def test_invalid_table_error_names_key_file_or_time(table, error, fragments, tmp_path):
    with pytest.raises(error) as validation_error:
        load_resolved_plant(write_settings(tmp_path, table), AT_ISSUE)
    for fragment in fragments:
        assert fragment in str(validation_error.value)


def test_out_of_range_series_value_is_rejected(tmp_path):
    table = "time,member,share\n2024-06-01,,1\n2024-06-12,a,0\n2024-06-12,b,1.95\n"
    settings = write_settings(tmp_path, table, thermal=[make_thermal(availability="share")])
    with pytest.raises(BadInputError, match=r"series.csv: availability of 'gas'.*95 at 2024-06-11"):
        load_resolved_plant(settings, AT_ISSUE)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_series_and_positions_parse_equally_in_other_format(encoding, tmp_path):
    positions = tmp_path / "positions.csv"
    positions.write_text(
        "name,mw,eur_per_mwh,product,start,end\n"
        "año,10.5,60.25,,,\n"
        "junio,-4,70,peak,2024-06-01,2024-06-13\n"
        "julio,7,70,base,2024-07-01,\n",
        "utf-8",
    )
    clean = load_resolved_plant(
        write_settings(tmp_path, FORECASTS, data={"positions": positions}), AT_ISSUE
    ).data
    positions.write_text(
        "Name;MW;EUR per MWh;Product;Start;End\r\n"
        "año;10,5;60,25;;;\r\n"
        "junio;-4;70;PEAK;01/06/2024;13/06/2024\r\n"
        "julio;7;70;Base;01/07/2024;\r\n",
        encoding,
    )
    spanish = (
        "Fecha;ISSUED;GAS;Nota\n08/06/2024;;29;año\n10/06/2024;07/06/2024 18:00;30;\n"
        "10/06/2024;09/06/2024 10:00;31,5;\n13/06/2024;07/06/2024 18:00;33;\n"
    )
    other = write_settings(tmp_path, spanish, encoding, data={"positions": positions})
    assert load_resolved_plant(other, AT_ISSUE).data == clean
    held = [(each.name, each.mw, each.count_delivery_hours(WEEK)) for each in clean.position]
    assert held == [("año", 10.5, 168), ("junio", -4, 48)]


def test_position_is_known_from_signing_time(tmp_path):
    path = tmp_path / "positions.csv"
    path.write_text("name,mw,eur_per_mwh,issued\nold,1,60,2024-06-08\nnew,1,60,2024-06-09\n")
    settings = write_settings(tmp_path, thermal=[], data={"positions": path})
    assert [each.name for each in load_resolved_plant(settings, AT_ISSUE).data.position] == ["old"]
    forecast = Scenarios(WEEK, np.zeros((1, 168)))
    actuals = apply_actuals(
        settings, load_resolved_plant(settings, AT_ISSUE).data, forecast, SeriesQuery(WEEK, None)
    )
    assert [each.name for each in actuals.plant.position] == ["old", "new"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("name,mw,eur_per_mwh,side\na,1,60,buy", "give mw a sign"),
        ("name,mw,eur_per_mwh,from\na,1,60,2024-01-01", "name it start"),
        ("name,mw,eur_per_mwh\na,1,60\na,2,60", "line 3: its name is used above"),
        ("name,mw,eur_per_mwh,product\na,1,60,solar", "line 2: product"),
        (
            "name,mw,eur_per_mwh,start,end\na,1,60,2024-06-20,2024-06-01",
            "line 2: end = .* is not after its start",
        ),
        ("name,mw,eur_per_mwh\na,1,60\nTOTAL,1,60", "line 3: it looks like a total"),
        ("name,mw,eur_per_mwh\nA,1,60", "would count twice"),
    ],
)
def test_invalid_positions_table_is_rejected(rows, message, tmp_path):
    path = tmp_path / "positions.csv"
    path.write_text(rows)
    settings = write_settings(
        tmp_path, thermal=[], contract=[make_contract()], data={"positions": path}
    )
    with pytest.raises(BadInputError, match=message):
        load_resolved_plant(settings, AT_ISSUE)


def test_quotes_have_products_dates_and_lots(tmp_path):
    path = tmp_path / "quotes.csv"
    path.write_text(
        "week,contract,side,mw,price_eur_per_mwh,product,start,end,lot_mw\n"
        "2024-06-10,day,sell,9,70,,2024-06-11,2024-06-11,2\n"
        "2024-06-10,end,sell,9,50,Weekend,,,\n"
    )
    (day, weekend), _ = read_quotes(path, MONDAY, PlantFile().parse_options)
    assert (day.count_delivery_hours(WEEK), day.limit_mw("sell")) == (24, 8)
    assert (weekend.count_delivery_hours(WEEK), weekend.limit_mw("sell")) == (48, 9)


def test_week_drops_out_of_range_contract_and_warns_of_partial_delivery(tmp_path):
    offers = [
        make_contract([(5, 60)], name="july", start="2024-07-01T00:00Z"),
        make_contract([(5, 60)], name="june", end="2024-07-01T00:00Z"),
    ]
    inputs = load_inputs(tmp_path, FORECASTS, contract=offers)
    assert [each.name for each in inputs[PLANT].contract] == ["june"]
    assert Code.PART_DELIVERY in get_notice_codes(inputs.notices)


def build_ensemble_table(outcomes=""):
    rows = [
        f"2024-06-10,2024-06-08,{member},{member + 1},{10 * member},{30 + member}"
        for member in range(3)
    ]
    return "\n".join(["time,issued,member,east,west,gas", *rows, outcomes])


def test_members_align_across_columns_without_weather_file(tmp_path):
    farms = [
        make_wind_farm(forecast_mw="east"),
        make_wind_farm(name="west", forecast_mw="west", availability=0.5),
    ]
    keys = {"wind": farms, "contract": [make_contract([(50, 99)])], "risk": {"hedge_only": True}}
    inputs = load_inputs(tmp_path, build_ensemble_table(), **keys)
    sampler = fit_sampler(inputs)
    drawn_mw = draw_sample(sampler, 60).available_mw
    pairs = set(zip(drawn_mw["farm"][:, 100], drawn_mw["west"][:, 7], strict=True))
    assert pairs == {(1, 0), (2, 5), (3, 10)}
    assert get_daily_cost(inputs[PLANT]) == [31] * 7
    assert any("MEAN of the members" in notice for notice in inputs.notices)
    limited = apply_hedge_limits(inputs, sampler)
    assert limited[PLANT].contract[0].most_sold_mwh / 168 == pytest.approx(50 + 2 + 5, abs=0.5)
    assert limited.fingerprint == inputs.fingerprint


def test_farm_actuals_override_forecast_and_observed_total(tmp_path):
    days = "\n".join(f"2024-06-{day},,,7,," for day in range(10, 17))
    settings = write_settings(
        tmp_path, build_ensemble_table(days), wind=[make_wind_farm(forecast_mw="east")]
    )
    planned = load_resolved_plant(settings, AT_ISSUE).data
    forecast = Scenarios(WEEK, np.zeros((1, 168)), {"farm": np.full((1, 168), 2.0)})
    observed = ObservedWind(settings.wind, pd.Series(9.0, WEEK.times), None)
    actuals = apply_actuals(settings, planned, forecast, SeriesQuery(WEEK, None), observed)
    assert actuals.wind == "observed"
    assert actuals.available_mw["farm"] == pytest.approx(np.full((1, 168), 7))


def test_farm_availability_is_applied_once_as_scalar_or_series(tmp_path):
    def draw_power_mw(availability):
        data = {"wind": [write_wind(tmp_path / "wind.grib2")]}
        table = "time,share\n2024-06-01,0.5\n2024-06-11,0.25\n"
        inputs = load_inputs(
            tmp_path, table, thermal=[], wind=[make_wind_farm(availability=availability)], data=data
        )
        return draw_sample(fit_sampler(inputs), 4).available_mw["farm"]

    full_mw = draw_power_mw(1)
    assert full_mw.any()
    assert draw_power_mw(0.5) == pytest.approx(0.5 * full_mw)
    assert draw_power_mw("share") == pytest.approx(full_mw * np.repeat([0.5, 0.25], [24, 144]))


def test_solve_accepts_series_and_positions_flags(tmp_path):
    (tmp_path / "plant.toml").write_text(
        '[[load]]\nname = "site"\npower_mw = "site"\n[grid]\nimport_limit_mw = "line"\n'
    )
    (tmp_path / "scenarios.csv").write_text(
        "scenario,time,price_eur_per_mwh\n1,2024-06-10T00:00Z,50\n1,2024-06-10T01:00Z,80\n"
    )
    (tmp_path / "site.csv").write_text("time,site\n2024-06-10T00:00Z,2\n2024-06-10T01:30Z,4\n")
    (tmp_path / "line.csv").write_text("time,line\n2024-06-10T00:00Z,3\n")
    (tmp_path / "book.csv").write_text("name,mw,eur_per_mwh\nbought,-2,60\n")
    arguments = [tmp_path / "plant.toml", "--scenarios", tmp_path / "scenarios.csv", "--json"]
    arguments += ["--series", tmp_path / "site.csv", "--series", tmp_path / "line.csv"]
    solved = vpp("solve", *arguments, "--positions", tmp_path / "book.csv").json
    assert solved["expected_profit_eur"] == pytest.approx(-(2 * 50 + 3 * 80) - 2 * (10 - 20))
    (tmp_path / "line.csv").write_text("time,line\n2024-06-10T00:00Z,2.50\n")
    vpp("solve", *arguments).assert_error(4, "import_limit_mw = 'line' (2.5)", "'site'")


def test_plant_file_end_dates_are_inclusive(tmp_path):
    path = tmp_path / "plant.toml"
    path.write_text('[position]\nname = "a"\nmw = 1\neur_per_mwh = 1\nend = 2024-06-11\n')
    assert read_plant_file(path).position[0].count_delivery_hours(WEEK) == 48


def test_newer_issue_replaces_finer_rows_of_older_issue(tmp_path):
    def build_issue(issued, step, gas):
        times = pd.date_range(WEEK.start, periods=8, freq=step)
        return pd.DataFrame({"time": times, "issued": issued, "gas": gas})

    rows = pd.concat(
        [
            build_issue("2024-06-01", "2D", 9),
            build_issue("2024-06-02", "15min", 10),
            build_issue("2024-06-03", "h", 50),
        ]
    )
    plant = load_resolved_plant(write_settings(tmp_path, rows.to_csv(index=False)), AT_ISSUE).data
    assert get_daily_cost(plant) == [50, 50] + [9] * 5


def test_monday_actuals_do_not_change_sunday_inputs(tmp_path):
    weekdays = "time,issued,gas\n" + "".join(f"2024-06-0{day},,{day}\n" for day in range(3, 8))
    for table in (weekdays, weekdays + "2024-06-10,,10\n"):
        assert (
            get_daily_cost(load_resolved_plant(write_settings(tmp_path, table), AT_ISSUE).data)
            == [7] * 7
        )


def test_parquet_midnight_among_other_times_is_timestamp(tmp_path):
    issued = pd.to_datetime(["2024-06-08 12:00", "2024-06-09 00:00"])
    pd.DataFrame({"time": WEEK.start, "issued": issued, "gas": [1, 2]}).to_parquet(
        tmp_path / "s.pq"
    )
    filled = load_resolved_plant(
        write_settings(tmp_path, data={"series": [tmp_path / "s.pq"]}), AT_ISSUE
    )
    assert get_daily_cost(filled.data) == [2] * 7


def test_settlement_reports_farm_returning_without_forecast(tmp_path):
    table = "time,issued,share\n2024-06-10,2024-06-01,0\n2024-06-10,,1\n"
    settings = write_settings(
        tmp_path, table, thermal=[], wind=[make_wind_farm(availability="share")]
    )
    planned = load_resolved_plant(settings, AT_ISSUE).data
    forecast = Scenarios(WEEK, np.zeros((1, 168)), {"farm": np.zeros((1, 168))})
    notices = apply_actuals(settings, planned, forecast, SeriesQuery(WEEK, None)).notices
    assert any("settled at 0 MW" in notice for notice in notices)
