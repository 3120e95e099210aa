"""Small files in each publisher's layout, with made-up values."""

import io
import json

import pandas as pd
import xlwt

HOURS = pd.date_range("2025-06-13", periods=24, freq="h", tz="Europe/Madrid")
SPAIN = [40.25 + hour for hour in range(24)]
PORTUGAL = [price + 3 for price in SPAIN]
ENTSOE_POINTS = dict(enumerate(SPAIN, start=1))
_ROWS = list(zip(range(1, 25), HOURS, SPAIN, PORTUGAL, strict=True))
_HOUR = pd.Timedelta(hours=1)


def build_entsoe_xml(points, end="2025-06-13T22:00Z", resolution="PT60M", curve="A03"):
    listed = "".join(
        f"<Point><position>{position}</position><price.amount>{price}</price.amount></Point>\n"
        for position, price in points.items()
    )
    return (
        "<Publication_MarketDocument "
        'xmlns="urn:iec62325.351:tc57wg16:451-3:publicationdocument:7:3">'
        '<type>A44</type><TimeSeries><in_Domain.mRID codingScheme="A01">10YES-REE------0'
        f"</in_Domain.mRID><currency_Unit.name>EUR</currency_Unit.name><curveType>{curve}</curveType>"
        f"<Period><timeInterval><start>2025-06-12T22:00Z</start><end>{end}</end></timeInterval>"
        f"<resolution>{resolution}</resolution>{listed}</Period></TimeSeries>"
        "</Publication_MarketDocument>"
    )


def encode_xls(rows):
    """Encode rows of values as a legacy binary workbook."""
    workbook = xlwt.Workbook()
    sheet = workbook.add_sheet("Hoja1")
    as_date = xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for line, row in enumerate(rows):
        for column, value in enumerate(row):
            if value is not None:
                sheet.write(line, column, value, *([as_date] if hasattr(value, "year") else []))
    workbook.save(content := io.BytesIO())
    return content.getvalue()


def _join_lines(header, row):
    return "\n".join([header, *(row(*each) for each in _ROWS), ""]).encode()


def _format_decimal_comma(*prices):
    return ";".join(map(str, prices)).replace(".", ",")


REPORT_ROWS = [
    ["OMIE - Mercado de electricidad"],
    [
        None,
        "Precio del mercado diario (EUR/MWh)",
        "Fecha Emisión :12/06/2025 - 13:00",
        "13/06/2025",
    ],
    [None, *range(1, 25)],
    ["Precio marginal en el sistema español (EUR/MWh)", *SPAIN],
    ["Precio marginal en el sistema portugués (EUR/MWh)", *PORTUGAL],
]
PRICES = {
    "omie portuguese": _join_lines(
        "MARGINALPDBCPT;", lambda n, _, es, pt: f"2025;06;13;{n};{pt};{es};" + "\n*" * (n == 24)
    ),
    "omie running year": _join_lines(
        "OMIE - Mercado de electricidad;Fecha Emisión :12/06/2025 - 13:00;;13/06/2025;Precios y "
        "volúmenes del mercado diario;\n\nFecha;Hora;Precio marginal en el sistema español "
        "(EUR/MWh);Precio marginal en el sistema portugués (EUR/MWh);Energía total de compra "
        "sistema español (MWh);",
        lambda n, _, es, pt: f"13/06/2025;{n};{_format_decimal_comma(es, pt)};20.000,0;",
    ),
    "omie report": "".join(
        _format_decimal_comma(*(cell or "" for cell in row)) + "\n" for row in REPORT_ROWS
    ).encode("cp1252"),
    "omie xls": encode_xls(REPORT_ROWS),
    "omiedata": "\n".join(
        [
            ",DATE,CONCEPT," + ",".join(f"H{hour}" for hour in range(1, 26)),
            *(
                f"{index},2025-06-13,{concept},{','.join(map(str, values))},"
                for index, (concept, values) in enumerate(
                    {"PRICE_SP": SPAIN, "PRICE_PT": PORTUGAL, "ENER_IB": [900.5] * 24}.items()
                )
            ),
        ]
    ).encode(),
    "ren": _join_lines(
        "Unidades: €/MWh\nInformação acedida em: 15/06/2025 10:00:00\nData;Hora;Portugal;Espanha",
        lambda n, _, es, pt: f"2025-06-13;{n};{_format_decimal_comma(pt, es)}",
    ),
    "ember": _join_lines(
        "Country,ISO3 Code,Datetime (UTC),Datetime (Local),Price (EUR/MWhe)",
        lambda _, at, es, pt: (
            f"Spain,ESP,{at.tz_convert(None)},{at.tz_localize(None)},{es}\n"
            f"Portugal,PRT,{at.tz_convert(None)},{at.tz_localize(None) - _HOUR},{pt}"
        ),
    ),
    "days in columns": _join_lines(
        "Precio España\nHora;13/06/2025", lambda n, _, es, pt: f"{n};{es}"
    ),
    "entsoe old": _join_lines(
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|ES"',
        lambda _, at, es, pt: f'"{at:%d.%m.%Y %H:%M} - {at + _HOUR:%d.%m.%Y %H:%M}","{es}","EUR"',
    ),
    "entsoe new": _join_lines(
        '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)",'
        '"Intraday Period (CET/CEST)","Intraday Price (EUR/MWh)"',
        lambda _, at, es, pt: (
            f'"{at:%d/%m/%Y %H:%M:%S} (CEST) - {at + _HOUR:%d/%m/%Y %H:%M:%S}","BZN|ES",'
            f'"Without Sequence","{es}","",""'
        ),
    ),
    "entsoe xml": build_entsoe_xml(ENTSOE_POINTS).encode(),
    "energy-charts": _join_lines(
        'Date (GMT+2),Load,Day Ahead Auction (ES)\n,Power (MW),"Price (EUR/MWh, EUR/tCO2)"',
        lambda _, at, es, pt: f"{at.isoformat(timespec='minutes')},25000,{es}",
    ),
    "energy-charts api": json.dumps(
        {"unix_seconds": [int(at.timestamp()) for at in HOURS], "price": SPAIN, "unit": "EUR / MWh"}
    ).encode(),
}
OPEN_METEO = {
    "latitude": 41.5,
    "longitude": -1.0,
    "utc_offset_seconds": 7200,
    "timezone": "Europe/Madrid",
    "hourly_units": {"time": "iso8601", "wind_speed_100m": "km/h", "shortwave_radiation": "W/m²"},
    "hourly": {
        "time": [f"2025-06-13T{hour}:00" for hour in (12, 13, 14)],
        "wind_speed_100m": [18, 18, None],
        "wind_speed_100m_member01": [36, 36, None],
        "shortwave_radiation": [500, 600, 700],
    },
}
PVGIS = (
    "Latitude (decimal degrees):\t41.600\nLongitude (decimal degrees):\t-1.100\nSlope: 0 deg. \n"
    "time,G(i),H_sun,T2m,WS10m,Int\n20230613:1010,500.0,60.1,20.0,3.1,0.0\n"
    "20230613:1110,600.0,69.0,21.0,3.2,0.0\n\nG(i): Global irradiance on the inclined plane (plane "
    "of the array) (W/m2)\nWS10m: 10-m total wind speed (m/s)\n\n"
    "PVGIS (c) European Union, 2001-2025\n"
)
SAMPLES = {
    **{name: ("prices", content) for name, content in PRICES.items()},
    "open-meteo wind": ("wind", json.dumps(OPEN_METEO).encode()),
    "open-meteo sun": ("solar", json.dumps(OPEN_METEO).encode()),
    "pvgis": ("solar", PVGIS.encode()),
    "era5": (
        "wind",
        _join_lines(
            "valid_time,u100,v100,latitude,longitude",
            lambda _, at, *__: f"{at.tz_convert(None)},3,-4,41.5,-1.0",
        ),
    ),
    "meter": (
        "power",
        _join_lines("Fecha;Hora;Energía (kWh)", lambda n, *_: f"13/06/2025;{n};{n}000"),
    ),
}
