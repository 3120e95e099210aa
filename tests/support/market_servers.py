"""A loopback stand-in for OMIE's intraday files, as other clients record the service."""

import re
from datetime import date

import pandas as pd

from tests.support.servers import WEB_PAGE, Reply

_MADRID = "Europe/Madrid"


def encode_intraday_file(day, prices):
    """Encode `marginalpibc`: Portugal first and 1 dearer, with no zero before the point."""
    start = pd.Timestamp(day, tz=_MADRID)
    step = pd.Timedelta(minutes=15 if day >= date(2025, 3, 19) else 60)
    rows = [
        f"{day:%Y;%m;%d};{(time - start) // step + 1};{price + 1:.2f};{price:.2f};"
        for time, price in prices[prices.index.tz_convert(_MADRID).date == day].items()
    ]
    return "\r\n".join(["MARGINALPIBC;", *rows, "*", ""]).replace("-0.", "-.").encode()


def omie_intraday(prices_by_session, absent_days=(), revisions=None):
    """Serve each session's prices. A day within their range that has none is an empty auction.

    Only a day's newest revision is served, and an absent file is a web page with status 200.
    """

    def handle_request(request):
        name = re.search(
            r"parents=marginalpibc&filename=marginalpibc_(\d{8})(\d\d)\.(\d)$", request.url
        )
        if name and (prices := prices_by_session.get(int(name[2]))) is not None:
            day = date.fromisoformat(name[1])
            first, last = prices.index[[0, -1]].tz_convert(_MADRID).date
            is_current = int(name[3]) == (revisions or {}).get(day, 1)
            if is_current and first <= day <= last and day not in absent_days:
                return Reply(encode_intraday_file(day, prices))
        return Reply(WEB_PAGE, headers={"Content-Type": "text/html"})

    return handle_request
