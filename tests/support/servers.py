"""Loopback stand-ins for OMIE, ESIOS, ECMWF, TIGGE and a webhook.

They follow what other clients record of each service, and not what our own clients expect.
"""

import json
import re
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from storage.sources.prices.records import to_market_days
from storage.synthetic import encode_omie_daily_file
from storage.weather.grib import Field
from storage.weather.grib_writer import encode_wind
from tests.support.ecmwf_files import (
    AROUND_THE_FARM,
    build_index_entry,
    encode_published_message,
    get_expected_u,
)

WEB_PAGE = b"<!DOCTYPE html><html><body>Not here</body></html>"
_STALL_S = 4
_MADRID = ZoneInfo("Europe/Madrid")
_NO_SUCH_KEY = b'<?xml version="1.0"?><Error><Code>NoSuchKey</Code></Error>'
_COUNTRIES = {1: "Portugal", 2: "Francia", 3: "España"}
_MAINLAND = {8741: "Península"}
_OTHER_FIELDS = ("2t", "u100hPa", "v100hPa")


@dataclass
class Request:
    """A request as a server received it, with its headers' names in lower case."""

    method: str
    url: str
    headers: dict
    body: bytes

    @property
    def query(self):
        return {key: values[0] for key, values in parse_qs(urlsplit(self.url).query).items()}


@dataclass
class Reply:
    """What a server sends back."""

    body: bytes = b""
    status: int = 200
    headers: dict = field(default_factory=dict)
    failure: str = ""  # "cut" or "stall", half-way through the body


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def _handle_request(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        headers = {name.lower(): value for name, value in self.headers.items()}
        request = Request(self.command, self.path, headers, body)
        self.server.requests.append(request)
        script = self.server.script
        scripted = script.pop(0) if script else None
        reply = scripted or self.server.handler(request) or Reply(status=404)
        with suppress(OSError):
            self.send_response(reply.status)
            for name, value in {"Content-Length": len(reply.body), **reply.headers}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(reply.body[: len(reply.body) // 2] if reply.failure else reply.body)
        if reply.failure == "stall":
            time.sleep(_STALL_S)
        self.close_connection |= bool(reply.failure)

    do_GET = do_POST = _handle_request  # noqa: N815

    def log_message(self, *_):
        pass


@contextmanager
def serve_http(handler):
    """Run a loopback server that replies with `answer(request)`, or 404 if that is None.

    It has its `url`, the `requests` so far, and a `script` of replies that override the next
    answers. None in the script lets one request through.
    """
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.handler = handler
        server.requests = []
        server.script = []
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def build_omie_report(day, prices, unit="EUR/MWh", portugal_above=1):
    """Build OMIE's daily report. Portugal's prices exceed Spain's by `portugal_above`."""

    def format_row(label, values):
        return f"{label};" + "".join(f"{value:9.3f};".replace(".", ",") for value in values)

    lines = [
        f"OMIE - Mercado de electricidad;Fecha Emisión :01/01/2000 - 13:00;;{day:%d/%m/%Y};Precio "
        f"del mercado diario ({unit});;;;",
        "",
        ";" + "".join(f"{n + 1};" for n in range(len(prices))),
        format_row(f"Precio marginal en el sistema español ({unit})", prices),
        format_row(
            f"Precio marginal en el sistema portugués ({unit})", np.add(prices, portugal_above)
        ),
        ";;;;",
    ]
    return "\r\n".join(lines).encode("latin-1")


class Omie:
    """OMIE's daily files and reports. `revisions` gives the days whose file is not number 1.

    Only a day's newest revision is served, and daily files begin in 2023.
    """

    def __init__(self, prices, revisions=None):
        self._by_day = {}
        self._revisions = {} if revisions is None else revisions
        self.publish(prices)

    def publish(self, prices):
        """Serve these whole days. One that is out already is rewritten under the same name."""
        for start, day_prices in prices.groupby(to_market_days(prices.index)):
            self._by_day[start.date()] = day_prices.to_numpy()

    def correct(self, prices):
        """Serve these whole days as their next revision, and remove the one before."""
        self.publish(prices)
        for day in to_market_days(prices.index).unique().date:
            self._revisions[day] = self._revisions.get(day, 1) + 1

    def withdraw(self, day):
        """Serve nothing for a day, as when it is late."""
        del self._by_day[day]

    def __call__(self, request):
        if daily := re.search(r"parents=marginalpdbc&.*marginalpdbc_(\d{8})\.(\d)", request.url):
            day = date.fromisoformat(daily[1])
            is_current = int(daily[2]) == self._revisions.get(day, 1)
            if day in self._by_day and day.year >= 2023 and is_current:
                body = encode_omie_daily_file(day, self._by_day[day]).replace(b"SYNTHETIC;", b"")
                return Reply(body, headers={"Content-Type": "application/octet-stream"})
        elif report := re.search(
            r"AGNO_\d{4}/MES_\d\d/TXT/INT_PBC_EV_H_1_(\d\d)_(\d\d)_(\d{4})_", request.url
        ):
            day = date(*map(int, report.groups()[::-1]))
            if day in self._by_day:
                return Reply(build_omie_report(day, self._by_day[day]))
        return Reply(WEB_PAGE, 404, {"Content-Type": "text/html"})


omie = Omie


def build_technology_report(day, wind_mw, solar_mw, area="España"):
    """Build OMIE's energy by technology, for a day of hours or of quarter-hours."""

    def format_mw(mw):
        return f"{mw:,.1f}".translate(str.maketrans(",.", ".,")) if mw else ""

    is_hourly = len(wind_mw) <= 25
    lines = [
        f"OMIE - Mercado de electricidad;Fecha Emisión :01/01/2000 - 13:00;; - {area} - "
        f"{day:%d/%m/%Y};Negociación por tecnologías (MWh);;;;",
        "",
        "Fecha;Periodo;CARBÓN;NUCLEAR;EÓLICA;SOLAR TÉRMICA;SOLAR FOTOVOLTAICA;ALMACENAMIENTO;",
    ]
    for n, (wind, solar) in enumerate(zip(wind_mw, solar_mw, strict=True)):
        period = n + 1 if is_hourly else f"H{n // 4 + 1}Q{n % 4 + 1}"
        lines.append(
            f"{day:%d/%m/%Y};{period};;7.000,0;{format_mw(wind)};300,0;{format_mw(solar)};;"
        )
    return "\r\n".join([*lines, ";;;;;;;;", ""]).encode("latin-1")


def omie_technologies(output):
    """OMIE's reports for Spain, from a table of `wind_mw` and `solar_mw` by time."""
    by_day = {start.date(): rows for start, rows in output.groupby(to_market_days(output.index))}

    def handler(request):
        report = re.search(
            r"/AGNO_(\d{4})/MES_(\d\d)/TXT/INT_PBC_TECNOLOGIAS_H_1_((\d\d)_\2_\1)_\3\.TXT$",
            request.url,
        )
        day = report and date(int(report[1]), int(report[2]), int(report[4]))
        if day not in by_day:
            return None
        return Reply(build_technology_report(day, by_day[day]["wind_mw"], by_day[day]["solar_mw"]))

    return handler


def _build_json_reply(body, status=200):
    return Reply(json.dumps(body).encode(), status, {"Content-Type": "application/json"})


def _list_esios_areas(indicator):
    """List an indicator's areas. Imbalance prices and forecasts cover only the mainland."""
    if indicator == 600:
        return _COUNTRIES
    if 612 <= indicator <= 618:
        return {1: "Portugal", 3: "España"}
    is_reserve = indicator in (632, 633, 634, 680, 681, 682, 683, 2130)
    return _MAINLAND if is_reserve or indicator in (686, 687, 1777, 1779) else None


def esios(prices, token, others=None):
    """ESIOS's API, which times out on long ranges and sums the quarters of an hour.

    Another country's price is 1 above Spain's. `others` has series by indicator, in place of
    `prices`. Both are read at each request, so a test may change them.
    """

    def handler(request):
        if request.headers.get("x-api-key") != token:
            return _build_json_reply({"message": "Forbidden"}, 403)
        indicator = int(re.search(r"indicators/(\d+)", request.url)[1])
        if not (areas := _list_esios_areas(indicator)):
            return _build_json_reply({"message": "Not Found"}, 404)
        start = pd.Timestamp(request.query["start_date"]).tz_convert("UTC")
        end = pd.Timestamp(request.query["end_date"]).tz_convert("UTC")
        if end - start > pd.Timedelta(days=22):
            return Reply(status=504)
        selected = (others or {}).get(indicator, prices)[start:end].dropna()
        if "time_trunc" in request.query:
            selected = selected.resample("h").sum()
        asked = parse_qs(urlsplit(request.url).query).get("geo_ids[]")
        values = [
            {
                "value": price if geo_id in (3, 8741) else price + 1,
                "datetime": at.astimezone(_MADRID).isoformat(timespec="milliseconds"),
                "datetime_utc": f"{at:%Y-%m-%dT%H:%M:%SZ}",
                "geo_id": geo_id,
                "geo_name": geo_name,
            }
            for at, price in zip(selected.index.to_pydatetime(), selected.tolist(), strict=True)
            for geo_id, geo_name in areas.items()
            if not asked or str(geo_id) in asked
        ]
        return _build_json_reply({"indicator": {"id": indicator, "values": values}})

    return handler


def encode_wind_message(run, step_h, member, name):
    """Encode one GRIB message with our own writer. v is 0, and u rises eastward."""
    latitudes = np.arange(45.0, 37, -1)
    longitudes = np.arange(-6.0, 4)
    u = get_expected_u(member, step_h) + 0.1 * (longitudes + 1.1) + 0 * latitudes[:, None]
    what = Field(run, float(name[:-1]), member, run + timedelta(hours=step_h), name[-1])
    return encode_wind(what, latitudes, longitudes, u * (name[-1] == "u"))


def _list_archive_directories(run):
    """List the directories in which the archive has a run."""
    if run >= datetime(2024, 2, 28, 6, tzinfo=UTC):
        return ["ifs/0p25"]
    return ["0p25", "0p4-beta"] if run >= datetime(2024, 2, 1, tzinfo=UTC) else ["0p4-beta"]


def _build_range_reply(data, header):
    """Build a bucket's reply to a request for a byte range, or for the entire object."""
    if not header:
        return Reply(data)
    first, last = map(int, re.findall(r"\d+", header))
    if first >= len(data):
        return Reply(status=416)
    part = data[first : last + 1]
    span = f"bytes {first}-{first + len(part) - 1}/{len(data)}"
    return Reply(part, 206, {"Content-Range": span})


def ecmwf(
    runs,
    control="enfo",
    names=("100u", "100v"),
    ranges=True,
    perturbed=50,
    encode=None,
    *,
    renamed=False,
    grid=AROUND_THE_FARM,
):
    """ECMWF's open data for these runs. `control` is the stream that holds member 0, or None.

    `encode` replaces ECMWF's own form of message. `renamed` lists 100 m wind as cycle 50r2 will.
    """

    @cache
    def build_files(run, step_h, stream):
        members = list(range(perturbed, 0, -1)) if stream == "enfo" else []
        if stream == control:
            members.append(0)
        data = bytearray()
        lines = []
        for member in members:
            kind = "pf" if member else {"enfo": "cf", "oper": "fc"}[stream]
            for name in (*names, *_OTHER_FIELDS):
                if name in _OTHER_FIELDS:
                    message = b"GRIB of something else"
                elif encode:
                    message = encode(run, step_h, member, name)
                else:
                    message = encode_published_message(run, step_h, member, name, kind, grid)
                entry = build_index_entry(run, step_h, member, name, kind, renamed=renamed)
                lines.append(json.dumps(entry | {"_offset": len(data), "_length": len(message)}))
                data += message
        return bytes(data), "".join(f"{line}\n" for line in lines).encode()

    def handler(request):
        absent = Reply(_NO_SUCH_KEY, 404, {"Content-Type": "application/xml"})
        match = re.fullmatch(
            r"/(\d{8})/(\d\d)z/(.+)/(\w+)/\1(?:\2)0000-(\d+)h-\4-(ef|fc)\.(index|grib2)",
            request.url,
        )
        if not match:
            return absent
        day, hour, layout, stream, step, kind, suffix = match.groups()
        run = datetime.strptime(day + hour, "%Y%m%d%H").replace(tzinfo=UTC)
        step_h = int(step)
        has_step = step_h <= 360 and step_h % (3 if step_h <= 144 else 6) == 0
        has_stream = stream in ("enfo", control) and (kind == "ef") == (stream == "enfo")
        if not (
            run in runs and layout in _list_archive_directories(run) and has_step and has_stream
        ):
            return absent
        data, index = build_files(run, step_h, stream)
        if suffix == "index":
            return Reply(index)
        return _build_range_reply(data, request.headers.get("range") if ranges else None)

    return handler


class Tigge:
    """The data store's job API, as cdsapi uses it. Each job is queued, and then runs.

    Attributes:
        has_licence: Whether the key's owner has accepted the data set's licence.
        lost_runs: Runs whose jobs fail, as when a tape is damaged.
        lost_steps_h: Steps that a successful job leaves out.
        is_stuck: Whether jobs stay in the queue.
    """

    def __init__(self, key, perturbed=50):
        self._key = key
        self.perturbed = perturbed
        self.jobs = []
        self.has_licence = True
        self.lost_runs = []
        self.lost_steps_h = []
        self.is_stuck = False

    def __call__(self, request):
        path = urlsplit(request.url).path
        root = f"http://{request.headers['host']}"
        token = request.headers.get("private-token")
        if result := re.fullmatch(r"/files/(\d+)", path):
            return Reply(self._encode_grib(self.jobs[int(result[1])]["inputs"]))
        if "/catalogue/" in path:
            return _build_json_reply({"messages": []})
        if token != self._key:
            return _build_json_reply({"title": f"bad key {token}"}, 401)
        if path.endswith("/tigge-forecasts/execution"):
            return self._submit(json.loads(request.body), root)
        if job := re.search(r"/jobs/(\d+)(/results)?", path):
            number = int(job[1])
            if number >= len(self.jobs):
                return _build_json_reply({"title": "job not found"}, 404)
            return self._get_results(number, root) if job[2] else self._poll(number, root)
        return _build_json_reply({"id": "tigge-forecasts"})

    def _submit(self, job, root):
        if not self.has_licence:
            return _build_json_reply({"title": "required licences not accepted"}, 403)
        if any(int(step) % 6 for step in job["inputs"]["leadtime_hour"]):
            return _build_json_reply({"title": "invalid request"}, 400)
        self.jobs.append(job | {"polls": 0})
        link = {"rel": "monitor", "href": f"{root}/retrieve/v1/jobs/{len(self.jobs) - 1}"}
        return _build_json_reply({"links": [link]}, 201)

    def _is_lost(self, number):
        return self._run(self.jobs[number]["inputs"]) in self.lost_runs

    def _poll(self, number, root):
        job = self.jobs[number]
        states = ["accepted", "running", "failed" if self._is_lost(number) else "successful"]
        status = states[min(job["polls"], 2)]
        job["polls"] += not self.is_stuck
        link = {"rel": "self", "href": f"{root}/retrieve/v1/jobs/{number}"}
        return _build_json_reply({"status": status, "metadata": {}, "links": [link]})

    def _get_results(self, number, root):
        if self._is_lost(number):
            cause = {"title": "The job has failed", "traceback": "MARS returned no data"}
            return _build_json_reply(cause, 400)
        return _build_json_reply({"asset": {"value": {"href": f"{root}/files/{number}"}}})

    @staticmethod
    def _run(asked):
        day = f"{asked['year']}-{asked['month']}-{asked['day']}"
        return datetime.fromisoformat(f"{day}T{asked['time']}Z")

    def _encode_grib(self, asked):
        is_control = asked["forecast_type"] == "control_forecast"
        grid = (*asked["area"], float(asked["grid"].partition("/")[0]))
        return b"".join(
            encode_published_message(self._run(asked), step_h, member, name, grid=grid)
            for step_h in map(int, asked["leadtime_hour"])
            if step_h not in self.lost_steps_h
            for member in ([0] if is_control else range(1, self.perturbed + 1))
            for name in ("10u", "10v")
        )


tigge = Tigge
