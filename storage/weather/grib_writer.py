"""GRIB2 encoding of wind and radiation, for cropped downloads and synthetic ensembles."""

from collections.abc import Mapping
from datetime import timedelta
from functools import lru_cache

import cfgrib
import eccodes

from storage.weather.grib import (
    ECCODES_LOCK,
    GRIB2_COMPONENTS,
    HEIGHT_ABOVE_GROUND,
    MISSING_OCTET,
    SYNTHETIC_STATUS,
    Field,
)
from vpp_models.base import Floats

ENSEMBLE_SIZE = 51
_ECMWF_CENTRE = 98
# GRIB2's table 1.4, the type of data.
_CONTROL_DATA = 3
_PERTURBED_DATA = 4
# GRIB2's table 4.6, the type of ensemble forecast.
_CONTROL_MEMBER = 1
_PERTURBED_MEMBER = 3
_TOTAL_RADIATION = {
    "productDefinitionTemplateNumber": 11,  # one member, over a span of time
    "typeOfStatisticalProcessing": 1,  # accumulated
    "forecastTime": 0,
    "parameterCategory": 4,  # short-wave radiation
    "parameterNumber": 7,  # downward
    "typeOfFirstFixedSurface": 1,  # the ground
    "scaledValueOfFirstFixedSurface": 0,
}


@lru_cache(maxsize=4)
def _get_wind_template(
    latitudes: tuple[float, ...], longitudes: tuple[float, ...], synthetic: bool
) -> cfgrib.Message:
    """Return an empty wind message on the grid.

    It is cached, since creating a message takes ecCodes ten times as long as modifying one.
    """
    message = cfgrib.Message.from_sample_name("GRIB2", errors="raise")
    message.update(
        deleteLocalDefinition=1,
        centre=MISSING_OCTET if synthetic else _ECMWF_CENTRE,
        productionStatusOfProcessedData=SYNTHETIC_STATUS if synthetic else 0,
        productDefinitionTemplateNumber=1,
        numberOfForecastsInEnsemble=ENSEMBLE_SIZE,
        parameterCategory=2,
        typeOfFirstFixedSurface=HEIGHT_ABOVE_GROUND,
        scaleFactorOfFirstFixedSurface=0,
        Ni=len(longitudes),
        Nj=len(latitudes),
        latitudeOfFirstGridPointInDegrees=latitudes[0],
        latitudeOfLastGridPointInDegrees=latitudes[-1],
        longitudeOfFirstGridPointInDegrees=longitudes[0] % 360,
        longitudeOfLastGridPointInDegrees=longitudes[-1] % 360,
        iDirectionIncrementInDegrees=(longitudes[1] - longitudes[0]) % 360,
        jDirectionIncrementInDegrees=latitudes[0] - latitudes[1],
    )
    return message


@lru_cache(maxsize=4)
def _get_radiation_template(
    latitudes: tuple[float, ...], longitudes: tuple[float, ...], synthetic: bool
) -> cfgrib.Message:
    """Return an empty `ssrd` message on the grid."""
    wind = _get_wind_template(latitudes, longitudes, synthetic)
    message = cfgrib.Message(eccodes.codes_clone(wind.codes_id), errors="raise")
    message.update(_TOTAL_RADIATION)
    return message


def _encode_message(
    message: cfgrib.Message, field: Field, values: Floats, field_keys: Mapping[str, int]
) -> bytes:
    message.update(
        typeOfProcessedData=_PERTURBED_DATA if field.member else _CONTROL_DATA,
        typeOfEnsembleForecast=_PERTURBED_MEMBER if field.member else _CONTROL_MEMBER,
        perturbationNumber=field.member,
        dataDate=int(f"{field.run:%Y%m%d}"),
        dataTime=int(f"{field.run:%H%M}"),
        **field_keys,
        bitsPerValue=24,
    )
    eccodes.codes_set_values(message.codes_id, values.ravel())
    return bytes(eccodes.codes_get_message(message.codes_id))


def _compute_step_h(field: Field) -> int:
    return (field.time - field.run) // timedelta(hours=1)


def encode_wind(
    field: Field, latitudes: Floats, longitudes: Floats, values: Floats, *, synthetic: bool = False
) -> bytes:
    """Encode wind `values` in m/s as one GRIB2 message.

    `values` are by latitude (north to south) and longitude (west to east), evenly spaced.
    """
    field_keys = {
        "forecastTime": _compute_step_h(field),
        "parameterNumber": GRIB2_COMPONENTS.index(field.component) + 1,
        "scaledValueOfFirstFixedSurface": int(field.height_m),
    }
    with ECCODES_LOCK:
        message = _get_wind_template(
            tuple(map(float, latitudes)), tuple(map(float, longitudes)), synthetic
        )
        return _encode_message(message, field, values, field_keys)


def encode_radiation(
    field: Field, latitudes: Floats, longitudes: Floats, values: Floats, *, synthetic: bool = False
) -> bytes:
    """Encode `ssrd` in J/m2 since the run's start as GRIB2, on a grid as in `encode_wind`."""
    with ECCODES_LOCK:
        grid = tuple(map(float, latitudes)), tuple(map(float, longitudes))
        message = _get_radiation_template(*grid, synthetic)
        return _encode_message(message, field, values, {"endStep": _compute_step_h(field)})
