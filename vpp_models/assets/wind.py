"""A wind farm: from wind speed to available power."""

import csv
import difflib
from functools import cache
from importlib.metadata import distribution
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from vpp_models.assets.renewable import Renewable
from vpp_models.base import Floats, Fraction, Integer, NonNegative, Parameters, Positive
from vpp_models.horizon import Horizon
from vpp_models.kernels.compiled import kernel
from vpp_models.notices import Code, Notice
from vpp_models.series import Steps

_LOOKUP_CELLS = 1024
_W_PER_MW = 1e6
_DEFAULT_CUT_OUT_M_PER_S = 25.0
# A catalogue curve that ends below this speed is truncated data, not a cut-out.
_MIN_CUT_OUT_M_PER_S = 20.0


class CurvePoint(Parameters):
    """One turbine's output at a hub-height wind speed."""

    m_per_s: NonNegative
    """Wind speed at hub height."""
    mw: NonNegative
    """Output of one turbine at that speed."""


@cache
def _read_catalogue() -> dict[str, dict[str, str]]:
    """Read windpowerlib's curves: by turbine type and wind speed, the watts or an empty cell.

    Only its data file is used, since its code calls deprecated pandas functions.
    """
    path = distribution("windpowerlib").locate_file("windpowerlib/oedb/power_curves.csv")
    rows = csv.DictReader(path.read_text("utf-8").splitlines())
    return {row.pop("turbine_type"): row for row in rows}


@cache
def _get_catalogue_curve(turbine: str) -> tuple[CurvePoint, ...]:
    catalogue = _read_catalogue()
    names = {name.casefold(): name for name in catalogue}
    if turbine.casefold() not in names:
        nearest = difflib.get_close_matches(turbine.casefold(), names, n=3, cutoff=0)
        raise ValueError(
            f"turbine {turbine!r} is not in windpowerlib's table; the nearest are "
            f"{', '.join(names[name] for name in nearest)}. Use one, or give power_curve"
        )
    return tuple(
        CurvePoint(m_per_s=float(speed), mw=float(watts) / _W_PER_MW)
        for speed, watts in catalogue[names[turbine.casefold()]].items()
        if watts
    )


def _apply_cut_out(curve: tuple[CurvePoint, ...], cut_out_m_per_s: float) -> tuple[CurvePoint, ...]:
    """Truncate `curve` at `cut_out_m_per_s`, or extend its last output to that speed."""
    last_m_per_s = max(point.m_per_s for point in curve if point.mw)
    running = [point for point in curve if point.m_per_s <= last_m_per_s]
    speeds = [point.m_per_s for point in running]
    cut_out_mw = np.interp(cut_out_m_per_s, speeds, [point.mw for point in running])
    below_cut_out = [point for point in running if point.m_per_s < cut_out_m_per_s]
    return (*below_cut_out, CurvePoint(m_per_s=cut_out_m_per_s, mw=float(cut_out_mw)))


@cache
def _build_turbine_curve(turbine: str, cut_out_m_per_s: float | None) -> tuple[CurvePoint, ...]:
    """Return the catalogue curve of `turbine`, up to the given or default cut-out speed."""
    curve = _get_catalogue_curve(turbine)
    if cut_out_m_per_s is not None:
        return _apply_cut_out(curve, cut_out_m_per_s)
    if curve[-1].m_per_s < _MIN_CUT_OUT_M_PER_S:
        return _apply_cut_out(curve, _DEFAULT_CUT_OUT_M_PER_S)
    return curve


@kernel
def _interpolate_curve(query_speeds: Floats, speeds: Floats, power: Floats) -> Floats:
    """Interpolate like `np.interp`, with a lookup table instead of a search; 0 out of range."""
    cells_per_speed = _LOOKUP_CELLS / speeds[-1]
    segment_by_cell = np.empty(_LOOKUP_CELLS + 1, np.int64)
    slopes = np.empty(len(speeds) - 1)
    segment = 0
    for cell in range(_LOOKUP_CELLS + 1):
        while segment < len(slopes) - 1 and speeds[segment + 1] * cells_per_speed <= cell - 0.5:
            segment += 1
        segment_by_cell[cell] = segment
    for segment in range(len(slopes)):
        slopes[segment] = (power[segment + 1] - power[segment]) / (
            speeds[segment + 1] - speeds[segment]
        )
    result = np.zeros(len(query_speeds))
    for index in range(len(query_speeds)):
        speed = query_speeds[index]
        if speeds[0] <= speed <= speeds[-1]:
            segment = segment_by_cell[int(speed * cells_per_speed)]
            while speed > speeds[segment + 1]:
                segment += 1
            result[index] = max(power[segment] + slopes[segment] * (speed - speeds[segment]), 0.0)
        elif np.isnan(speed):
            result[index] = np.nan
    return result


class WindFarm(Renewable, section="wind"):
    """A wind farm: identical turbines at one site, given by `turbine` or by `power_curve`."""

    turbine: str | None = None
    """Turbine type in windpowerlib's catalogue, such as "E-92/2350"."""
    power_curve: Annotated[tuple[CurvePoint, ...], Field(min_length=2)] | None = None
    """Alternative to `turbine`: one turbine's output by wind speed; 0 outside those speeds."""
    cut_out_m_per_s: Annotated[Positive, Field(ge=10, le=50)] | None = None
    """Cut-out speed of `turbine`. By default the end of its curve, or 25 if that is below 20."""
    turbines: Annotated[Integer, Field(ge=1, le=1_000_000)]
    """Number of turbines."""
    hub_height_m: Positive
    """Hub height above the ground."""
    shear_exponent: Fraction = 1 / 7
    """Exponent of the power law from the forecast's nearest height to the hub."""
    losses: Fraction = 0.0
    """Share of the output that is lost."""

    @model_validator(mode="after")
    def _validate_curve(self) -> Self:
        if (self.turbine is None) == (self.power_curve is None):
            raise ValueError("give either turbine or power_curve, not both or neither")
        if self.power_curve and self.cut_out_m_per_s is not None:
            raise ValueError("cut_out_m_per_s is for a turbine; end power_curve at the cut-out")
        if any(low.m_per_s >= high.m_per_s for low, high in pairwise(self.curve)):
            raise ValueError("the speeds of power_curve do not rise; sort them and drop repeats")
        if self.capacity_mw == 0:
            raise ValueError("power_curve is 0 MW at every speed; give the turbine's output")
        return self

    @property
    def curve(self) -> tuple[CurvePoint, ...]:
        """One turbine's power curve: `power_curve`, or the catalogue's."""
        return self.power_curve or _build_turbine_curve(self.turbine or "", self.cut_out_m_per_s)

    @property
    def curve_notices(self) -> list[Notice]:
        """A notice if the cut-out is assumed, because the catalogue curve ends at full power."""
        if self.turbine is None or self.cut_out_m_per_s is not None:
            return []
        last = _get_catalogue_curve(self.turbine)[-1]
        if not last.mw or last.m_per_s >= _DEFAULT_CUT_OUT_M_PER_S:
            return []
        text = (
            f"the catalogue's curve of {self.turbine} ends at {last.m_per_s:g} m/s, at full power; "
            f"{self.name!r} is ASSUMED to give full power up to a cut-out of "
            f"{self.curve[-1].m_per_s:g} m/s, and none above. Set cut_out_m_per_s from the "
            "turbine's data sheet"
        )
        return [Notice(Code.ASSUMED_CUT_OUT, text)]

    @property
    def capacity_mw(self) -> float:
        """Maximum output of the farm, before losses."""
        return self.turbines * max(point.mw for point in self.curve)

    def hub_speed_m_per_s(self, speed_m_per_s: Floats, height_m: float) -> Floats:
        """Extrapolate a speed to the hub: speed x (hub_height_m / height_m) ^ shear_exponent."""
        return speed_m_per_s * float((self.hub_height_m / height_m) ** self.shear_exponent)

    @property
    def steady_availability(self) -> float:
        """The factor that `available_mw` applies: `availability` if constant, 1 if a series."""
        return 1.0 if isinstance(self.availability, str | Steps) else self.availability

    def unapplied_availability(self, horizon: Horizon) -> Floats:
        """Return, by period, the availability not yet applied to the forecast or `available_mw`."""
        if self.forecast_mw is None and not isinstance(self.availability, str | Steps):
            return np.ones(horizon.periods)
        return super().unapplied_availability(horizon)

    def available_mw(self, hub_speed_m_per_s: Floats) -> Floats:
        """Convert hub-height wind speeds to the farm's available power.

        It is linear between the curve's points, and 0 outside them (below cut-in, above cut-out).
        """
        speeds = [point.m_per_s for point in self.curve]
        scale = self.turbines * self.steady_availability * (1 - self.losses)
        farm_mw = [point.mw * scale for point in self.curve]
        flat = np.ascontiguousarray(hub_speed_m_per_s, dtype=float).ravel()
        flat_mw = _interpolate_curve(flat, np.array(speeds, float), np.array(farm_mw, float))
        return flat_mw.reshape(hub_speed_m_per_s.shape)
