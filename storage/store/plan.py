"""Convert a stored weekly plan to model objects and to the JSON of `vpp plan`."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import pandas as pd

from storage.store.notices import build_notice_rows
from storage.store.reader import Record
from storage.store.runs import REPORT
from vpp_models.assets.base import get_asset_kinds
from vpp_models.base import Floats
from vpp_models.errors import BadInputError
from vpp_models.horizon import Horizon
from vpp_models.kernels.commitment import find_runs
from vpp_models.markets.forward import SIGN
from vpp_models.policies.daily.policy import DailyPolicy
from vpp_models.portfolio.plant import Decision, Plant
from vpp_models.scenario_set import Scenarios

_SUMMARY_METRICS = (
    "status",
    "objective_eur",
    "expected_profit_eur",
    "cvar_eur",
    "sell_mw",
    "buy_mw",
    "hours",
    "period_minutes",
    "gap_bound_eur",
    "risk",
    "beta",
    "alpha",
    "forecast_mean_eur_per_mwh",
    "synthetic",
)


def _is_asset_section(setting: object) -> bool:
    """Return whether `setting` is a list of assets, each of which has the key `outages`."""
    return isinstance(setting, list) and any(
        isinstance(entry, dict) and "outages" in entry for entry in setting
    )


def _convert_to_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Convert `table` to a list of dicts, with None for each null."""
    return [
        {str(key): None if pd.isna(value) else value for key, value in row.items()}
        for row in table.to_dict("records")
    ]


@dataclass(frozen=True)
class StoredPlan:
    """A view of a weekly plan's `record`."""

    record: Record

    @property
    def monday(self) -> date:
        """The first day of the plan's week."""
        return date.fromisoformat(self.record.manifest["week"])

    @property
    def timezone(self) -> str:
        """The plant's timezone."""
        return str(self.record.manifest["settings"]["timezone"])

    @property
    def plant(self) -> Plant:
        """The plant as it was planned, with that week's initial state and contracts.

        An asset kind that is not registered raises `BadInputError`, and is never dropped.
        """
        settings = self.record.manifest["settings"]
        fields = {
            key: setting
            for key, setting in settings.items()
            if key in Plant.model_fields or _is_asset_section(setting)
        }
        for section in fields:
            if section not in Plant.model_fields and section not in get_asset_kinds():
                raise BadInputError(
                    f"the run {self.record.manifest['id']} has [[{section}]], a kind of asset that "
                    "is not loaded; import the module that defines it, or use the release that "
                    "made the run"
                )
        return Plant.model_validate(fields)

    @property
    def metrics(self) -> dict[str, Any]:
        """The single row of the table `plan`. A withheld confidence limit is None."""
        return _convert_to_rows(self.record.tables["plan"])[0]

    @property
    def risk_levels(self) -> list[dict[str, Any]]:
        """VaR and CVaR at each level. A withheld confidence limit is None."""
        return _convert_to_rows(self.record.tables["risk_levels"])

    @property
    def commitment(self) -> dict[str, list[int]]:
        """Each unit's hourly on/off status, by name."""
        units = self.record.tables["commitment"].groupby("unit", sort=False)
        return {str(name): rows["on"].tolist() for name, rows in units}

    @property
    def run_probability(self) -> dict[str, list[float]]:
        """Each unit's probability of running by hour, by name."""
        units = self.record.tables["commitment"].groupby("unit", sort=False)
        return {str(name): rows["probability"].tolist() for name, rows in units}

    @property
    def daily_policy(self) -> DailyPolicy | None:
        """The policy under which the week was valued; None if the plan fixed the commitment."""
        fields = self.record.manifest["daily_policy"]
        return DailyPolicy.model_validate(fields) if fields else None

    @property
    def foresight_excess_eur(self) -> float:
        """The amount that was deducted from each profit for the foresight of storage assets."""
        return policy.foresight_excess_eur if (policy := self.daily_policy) else 0.0

    def simulate_decision(self, plant: Plant, outcome: Scenarios) -> Decision:
        """Return `decision`, with the hours that daily orders give `plant` in `outcome`."""
        policy = self.daily_policy
        if not (policy and plant.thermal):
            return self.decision
        schedules = policy.simulate_units(plant, outcome)
        commitment = tuple(
            unit.fitted_commitment(schedule.on[0].tolist(), outcome.horizon)
            for unit, schedule in zip(plant.thermal, schedules, strict=False)
        )
        return replace(self.decision, commitment=commitment)

    @property
    def decision(self) -> Decision:
        """The commitment and the signed contracts."""
        blocks = self.record.tables["contracts"]
        signs = [SIGN[side] for side in blocks["side"]]
        net_mw = (blocks["signed_mw"] * signs).groupby(blocks["contract"]).sum()
        return Decision(
            tuple(tuple(on) for on in self.commitment.values()),
            tuple(float(net_mw.get(contract.name, 0)) for contract in self.plant.contract),
        )

    @property
    def mean_forecast(self) -> Scenarios:
        """The mean of the plan's scenarios, as one scenario."""
        horizon = Horizon.week(self.monday, self.timezone, self.metrics["period_minutes"])
        (prices,) = self.get_means("price_eur_per_mwh").values()
        return Scenarios(horizon, prices, self.get_means("available_mw"))

    def get_means(self, quantity: str) -> dict[str, Floats]:
        """Return each mean forecast of `quantity` as one scenario, by asset or column."""
        forecast = self.record.tables["forecast"]
        by_name = forecast[forecast["quantity"] == quantity].groupby("asset")
        return {str(name): rows["mean"].to_numpy()[None] for name, rows in by_name}

    def summary(self, run_dir: str) -> dict[str, Any]:
        """Build the JSON object that `vpp plan --json` prints."""
        metrics = self.metrics
        manifest = self.record.manifest
        tables = self.record.tables

        def get_bound(side: str) -> dict[str, float | None]:
            parts = ("estimate_eur", "low_eur", "high_eur")
            return {part: metrics[f"{side}_{part}"] for part in parts}

        return {
            "plant": manifest["plant"],
            "week": manifest["week"],
            "method": manifest["method"],
            "method_reason": manifest["method_reason"],
            **{key: metrics[key] for key in _SUMMARY_METRICS},
            "upper_bound": get_bound("upper"),
            "lower_bound": get_bound("lower"),
            "commitment": self.commitment,
            "committed": "daily" if manifest["daily_policy"] else "weekly",
            "run_probability": self.run_probability,
            "foresight_excess_eur": self.foresight_excess_eur,
            "contracts": tables["contracts"].to_dict("records"),
            "contract_worth": tables["contract_worth"].to_dict("records"),
            "weather_effect": manifest.get("weather_effect"),
            "cvar_levels": self.risk_levels,
            "issue_time": manifest["issue_time"],
            "warnings": manifest["warnings"],
            "notices": build_notice_rows(manifest),
            "run_dir": run_dir,
            "report": f"{run_dir}/{REPORT}",
        }

    def get_on_intervals(self) -> dict[str, list[tuple[pd.Timestamp, pd.Timestamp]]]:
        """Map each unit to the start and end of its on-intervals, in the plant's timezone."""
        horizon = Horizon.week(self.monday, self.timezone)
        edges = pd.date_range(horizon.start, horizon.end, freq="h").tz_convert(self.timezone)
        return {
            name: [(edges[first], edges[last + 1]) for first, last in find_runs(on).tolist()]
            for name, on in self.commitment.items()
        }
