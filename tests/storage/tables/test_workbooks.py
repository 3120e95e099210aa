"""Cell values that a workbook engine must preserve."""

import io

import openpyxl
import pytest

from storage.files import InputFile
from storage.sources.prices.reader import read_prices
from storage.tables.workbooks import read_sheets


@pytest.mark.parametrize(
    ("value", "number_format", "expected"),
    [
        (1, "hh:mm", "24:00"),
        (1, "[h]:mm", "24:00"),
        (0, "hh:mm", "00:00:00"),
        ("#DIV/0!", "General", "#DIV/0!"),  # a blank would pass as a gap or a default
    ],
)
def test_read_sheets_preserves_day_ends_and_error_cells(value, number_format, expected):
    workbook = openpyxl.Workbook()
    workbook.active.cell(1, 1, value).number_format = number_format
    workbook.save(content := io.BytesIO())
    assert list(read_sheets("a.xlsx", content.getvalue())["Sheet"]) == [[expected]]


def test_filled_down_times_end_their_day():
    workbook = openpyxl.Workbook()
    workbook.active.append(["date", "time", "price"])
    for hour in range(1, 25):  # repeated additions of 1/24 stop just under 1
        workbook.active.append(["2025-06-09", hour / 24 - 1e-11, hour])
        workbook.active.cell(hour + 1, 2).number_format = "hh:mm"
    workbook.save(content := io.BytesIO())
    prices = read_prices([InputFile.from_bytes("a.xlsx", content.getvalue())]).periods
    assert str(prices.index[0]) == "2025-06-08 22:00:00+00:00"
    assert prices["price_eur_per_mwh"].tolist() == list(range(1, 25))
