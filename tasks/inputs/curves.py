"""The forward curves of power, gas and CO2 that an exposure is marked to."""

from dataclasses import dataclass
from datetime import date

from storage.series.curves import MonthlyCurve, read_monthly_curve
from tasks.inputs.entry import Input, InputRequirements, LoadAttempt
from tasks.inputs.load import LoadResult, compute_checksums
from tasks.inputs.period import Period
from vpp_models.errors import BadInputError
from vpp_models.markets.commodities import LABELS, Commodity

type Curves = dict[Commodity, MonthlyCurve]


@dataclass(frozen=True)
class CurveRequirements(InputRequirements):
    """An exposure's requirements. `months` has a day of each month that needs a price."""

    months: tuple[date, ...] = ()


class CurveInput(Input[Curves]):
    """The monthly prices of each configured curve, as known at the issue time."""

    name = "curves"
    step = "read forward curves"
    keys = tuple(f"{commodity}_curve" for commodity in LABELS)

    def is_needed(self, period: Period, needs: InputRequirements) -> bool:
        return isinstance(needs, CurveRequirements)

    def read(self, attempt: LoadAttempt) -> LoadResult[Curves]:
        assert isinstance(attempt.needs, CurveRequirements)
        settings, months = attempt.settings, attempt.needs.months
        curves: Curves = {}
        for commodity in LABELS:
            if path := getattr(settings.data, f"{commodity}_curve"):
                curve = curves[commodity] = read_monthly_curve(
                    path,
                    months,
                    attempt.period.issue_time,
                    settings.plant_parse_options,
                    settings.zone,
                )
                if (is_invalid := curve.prices_eur <= 0).any():
                    raise BadInputError(
                        f"{curve.file.name} gives {months[int(is_invalid.argmax())]:%Y-%m} a price "
                        "of 0 or less; check it"
                    )
        checksums = compute_checksums([curve.file for curve in curves.values()])
        notices = tuple(notice for curve in curves.values() for notice in curve.notices)
        return LoadResult(curves, checksums, notices)


CURVES = CurveInput()
