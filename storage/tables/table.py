"""Header detection and row parsing for CSV, HTML, JSON, Excel and Parquet files."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, count, islice, product, tee

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from storage.files import MAX_TABLE_BYTES, InputFile, ParseSummary, decode, get_only_member
from storage.tables import wide
from storage.tables.json_rows import parse_json_tables
from storage.tables.parse_options import ParseOptions, TableOptions, format_table_flag
from storage.tables.time_names import parse_time_name
from storage.tables.workbooks import WORKBOOK_MAGICS, Rows, read_sheets
from vpp_models.errors import BadInputError

MAX_PARQUET_CELLS = 100_000_000
_HEADER_SEARCH_ROWS = 50
_HEADER_SEARCH_CHARACTERS = 200_000
_MAX_HEADER_LENGTH = 20_000
_MAX_LABELS_SEARCHED = 1_000_000  # for a repeated header
_SEPARATORS = ",;\t|"
_COMMENT_MARKS = ("# ", "```")
_INDEX_NAMES = ("", "unnamed_0", "index", "index_level_0")  # as pandas saves its index
_DATE_PREFIX = re.compile(r'[ "]*\d{1,4}[-/.]\d\d?[-/.]\d{1,4}')
_TIMESTAMP_PREFIX = re.compile(_DATE_PREFIX.pattern + r"[T ]\d\d?:\d\d")
# An undecodable byte, or UTF-8 read as Windows-1252: a Latin letter, a sign or a byte-order mark.
_MISDECODED = re.compile("\ufffd|[ÂÃ][\xa0-\xbf\u0152-\u2122]|â[\u20ac\u201a\u02c6]|ï»¿")
_BINARY_MAGICS = (b"GRIB", b"CDF", b"\x89HDF")  # GRIB, NetCDF 3 and 4
_MAX_FOOTER_ROWS = 40
_MAX_TITLE_LINE_LENGTH = 500
_NUMBER = re.compile(r"[-+]?[\d.,]+(?:e[-+]?\d+)?")
_UNIT = re.compile(r"€|eur|[kmg]wh?\b|/|\butc\b|\bcet\b|\bkn(?:ots)?\b|\bmph\b", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(?:total(?:es)?|suma?|soma|m[eé]dia|promedio|mean|average|m[aá]x(?:imo|imum)?|"
    r"m[ií]n(?:imo|imum)?)\b.{0,20}",
    re.IGNORECASE,
)


class TableNotFoundError(BadInputError):
    """The file contains no table with the requested layout."""


class EmptyTableError(BadInputError):
    """The table has a header and no rows."""


@dataclass(frozen=True)
class Layout:
    """Expected columns of a table: a predicate on their names, and its description for errors.

    With `may_be_wide`, a days-by-hours table is accepted too, and its cells become the column
    `value`. `aliases` maps patterns of alternative column names to the reader's names.
    """

    matches: Callable[[Sequence[str]], bool]
    description: str
    limit_bytes: int = MAX_TABLE_BYTES
    may_be_wide: bool = False
    aliases: Mapping[str, str] = field(default_factory=dict)

    def get_column_name(self, label: object) -> str:
        """Return the reader's name for the header `label`."""
        name = normalize_name(label)
        return next((to for alias, to in self.aliases.items() if re.fullmatch(alias, name)), name)


@dataclass(frozen=True)
class Table:
    """Cells by normalized column name, indexed by line number. Text cells are stripped.

    `overlong` lists the lines with more cells than the header, whose columns are unreliable.
    `labels` holds the original headers, and `title` the lines above and below the table. An
    unpivoted wide table has several `rows_per_line`.
    """

    name: str
    cells: pd.DataFrame = field(default_factory=pd.DataFrame)
    separator: str = ""
    overlong: tuple[int, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict)
    title: tuple[str, ...] = ()
    rows_per_line: int = 1
    is_workbook: bool = False
    reading: ParseSummary = field(default_factory=ParseSummary)  # shared with the InputFile

    def label(self, name: str) -> str:
        """Return the original header of column `name`, with any unit from the row below it."""
        return self.labels.get(name, name)

    def get_line_number(self, row: int) -> int:
        """Return the file's line number for the index `row`."""
        return row // self.rows_per_line

    def get_title_value(self, pattern: str) -> str | None:
        """Return the value of the first `name: value` title line whose name matches `pattern`."""
        pairs = (re.split(r"[:=]", line, maxsplit=1) for line in self.title)
        values = (pair[-1] for pair in pairs if re.fullmatch(pattern, normalize_name(pair[0])))
        return next((value.strip(" \t,;") for value in values), None)

    def filter_rows(self, rows: pd.Series[bool]) -> Table:
        """Return the table filtered by the boolean mask `rows`."""
        overlong = tuple(row for row in self.overlong if rows[row])
        return replace(self, cells=self.cells[rows], overlong=overlong)

    @property
    def is_synthetic(self) -> bool:
        """Whether any cell of the optional column `synthetic` is true."""
        labels = self.cells["synthetic"].unique() if "synthetic" in self.cells else ()
        return any(str(label).casefold() in ("1", "1.0", "true", "yes") for label in labels)

    def column(self, pattern: str) -> str | None:
        """Return the column name that matches `pattern`, or None. Raise if several match."""
        names = [name for name in self.cells.columns if re.fullmatch(pattern, name)]
        if len(names) > 1:
            raise BadInputError(
                f"{self.name}: the columns {' and '.join(names)} could mean the same; keep one"
            )
        return names[0] if names else None

    def find_column(self, label: str) -> str | None:
        """Find the column whose name or original header is `label`."""
        names = {normalize_name(self.label(name)): name for name in self.cells.columns}
        name = normalize_name(label)
        return name if name in self.cells else names.get(name)

    def get_option_column(self, option: str, label: str) -> pd.Series:
        """Return the cells under the header `label`, which `option` names."""
        if name := self.find_column(label):
            return self.cells[name]
        names = ", ".join(self.cells.columns)
        raise BadInputError(f"{self.name}: {option} names {label!r}, but its columns are {names}")

    def raise_first_error(self, problems: pd.Series[str]) -> None:
        """Raise `BadInputError` for the first of `problems`, which are messages indexed by line."""
        if len(problems):
            more = f" ({len(problems) - 1} more lines have problems)" if len(problems) > 1 else ""
            first = problems.sort_index()
            line = self.get_line_number(first.index[0])
            raise BadInputError(f"{self.name}, line {line}: {first.iloc[0]}{more}")

    def raise_for_rows(self, rows: pd.Series[bool], reason: str) -> None:
        """Raise `BadInputError` with `reason` for the first row set in the mask `rows`, if any."""
        self.raise_first_error(pd.Series(reason, rows.index[rows], dtype=str))

    def get_overlong_errors(self) -> pd.Series[str]:
        """Return an error message for each overlong line, indexed by line."""
        reason = "it has more cells than the header; quote numbers that have a decimal comma"
        return pd.Series(reason, index=list(self.overlong), dtype=str)


def normalize_name(label: object) -> str:
    """Normalize `label` to lower-case ASCII words joined by underscores.

    >>> normalize_name("Price (€/MWh)")
    'price_eur_mwh'
    """
    text = unicodedata.normalize("NFKD", str(label).replace("€", "eur")).casefold()
    if not text.isascii():
        text = "".join(char for char in text if not unicodedata.combining(char))
    return re.sub(r"[^a-z0-9]+", "_", text).strip("_")


def normalize_labels(cells: pd.Series) -> pd.Series[str]:
    """Normalize Unicode (NFC) and whitespace, so that visually equal names compare equal."""
    names = cells.astype(str).fillna("").str.normalize("NFC")
    return names.map(lambda name: " ".join(name.replace("\u200b", "").split()))


def has_column(names: Sequence[str], pattern: str) -> bool:
    """Return whether any of `names` fully matches `pattern`."""
    return any(re.fullmatch(pattern, name) for name in names)


def read_table(file: InputFile, layout: Layout, parse_options: ParseOptions) -> Table:
    """Read the table in `file` whose header matches `layout`, detecting the format by content.

    Raises `TableNotFoundError` if the file contains no such table.
    """
    options = parse_options.get_file_options(file.name)
    tables = _find_tables(get_only_member(file), layout, options)
    table = replace(_select_table(file.name, tables, options), name=file.name, reading=file.reading)
    names = list(table.cells.columns)
    file.reading.text = f"columns {', '.join(names)}; {len(table.cells):,} rows"
    if layout.may_be_wide and _matches_wide_layout(names, layout):
        cells, per_line = wide.unpivot_cells(table.cells, dict(table.labels))
        overlong = tuple(
            line * per_line + offset for line in table.overlong for offset in range(per_line)
        )
        return replace(table, cells=cells, overlong=overlong, rows_per_line=per_line)
    return table


def _select_table(name: str, tables: Mapping[str, Table], options: TableOptions) -> Table:
    """Select the one sheet of `tables`, and its rows, that `options` leave.

    A workbook's other tables, which lack that sheet's columns, are unaffected by them.
    """
    if options.sheet:
        titles = [each for each in tables if normalize_name(each) == normalize_name(options.sheet)]
        tables = {title: tables[title] for title in titles} or tables
    for label, expected in (options.where or {}).items():
        if all(each.is_workbook and not each.find_column(label) for each in tables.values()):
            continue
        selected = {}
        for title, table in tables.items():
            cells = normalize_labels(table.get_option_column("where", label))
            if (rows := cells.str.casefold() == " ".join(expected.casefold().split())).any():
                selected[title] = table.filter_rows(rows)
        if not selected:
            found = ", ".join(cells.unique()[:20])
            raise BadInputError(f"{name}: no row has {label} = {expected}; its rows have {found}")
        tables = selected
    if len(tables) > 1:
        hint = format_table_flag(name, "sheet", *tables)
        raise BadInputError(f"{name}: {[*tables]} all hold such a table; pass {hint}")
    return next(iter(tables.values()))


def _find_tables(file: InputFile, layout: Layout, options: TableOptions) -> dict[str, Table]:
    """Parse the tables that match `layout`, by the title of their sheet or JSON list."""
    head = file.read_head()
    if head.startswith(_BINARY_MAGICS):
        raise _build_not_found_error(file.name, layout, "it is a binary file")
    content = file.read(layout.limit_bytes)
    if head.startswith(b"PAR1"):
        return {"": _parse_parquet(file.name, content, layout)}
    if head.startswith(WORKBOOK_MAGICS):
        sheets = read_sheets(file.name, content)
        _require_option_targets(file.name, sheets, layout, options)
        return _parse_sheets(file.name, sheets, layout, "sheet")
    text = decode(content)
    corrupt_line = _find_misdecoded_line(content, text)
    del content
    if not text or text.isspace():
        raise BadInputError(f"{file.name} is empty; export it again")
    if re.match(r"\s*<", text):
        tables = {"": _parse_html(file.name, text, layout)}
    elif re.match(r'\s*(\[\s*)?\{\s*["}]', text):
        tables = _parse_sheets(file.name, parse_json_tables(file.name, text), layout, "JSON list")
    else:
        tables = {"": _parse_csv(file.name, text, layout)}
    if corrupt_line:  # one name would otherwise be read as two
        raise BadInputError(
            f"{file.name}, line {corrupt_line}: the file mixes text encodings; check its accented "
            "characters and save it as UTF-8"
        )
    return tables


def _require_option_targets(
    name: str, sheets: dict[str, Rows], layout: Layout, options: TableOptions
) -> None:
    """Raise if `options` name a sheet or a column that none of `sheets` has, as after a typo."""
    if options.sheet and normalize_name(options.sheet) not in map(normalize_name, sheets):
        raise BadInputError(f"{name} has no sheet {options.sheet!r}, only {', '.join(sheets)}")
    missing = {layout.get_column_name(label): label for label in options.where or ()}
    for title in sheets if missing else ():
        sheets[title], rows = tee(sheets[title])
        for label in set(chain.from_iterable(islice(rows, _HEADER_SEARCH_ROWS))):
            missing.pop(layout.get_column_name(label), None)
    if missing:
        raise BadInputError(f"{name}: where names {[*missing.values()]}, which no sheet has")


def _find_misdecoded_line(content: bytes, text: str) -> int | None:
    """Return the first line of `text` that decoding `content` corrupted, or None."""
    match = None if text.isascii() else _MISDECODED.search(text)
    if not match or any(match[0].encode(codec) in content for codec in ("utf-8", "utf-16-le")):
        return None
    return text.count("\n", 0, match.start()) + 1


def _build_not_found_error(name: str, layout: Layout, contents: str) -> TableNotFoundError:
    return TableNotFoundError(f"{name}: {contents}, but {layout.description}")


def _matches_wide_layout(names: Sequence[str], layout: Layout) -> bool:
    long_names = wide.list_long_columns(names)
    return bool(long_names) and layout.matches(long_names)


def _match_header(
    name: str, labels: Sequence[object], layout: Layout, cell_below: str
) -> dict[str, str] | None:
    """Return `labels` by normalized name if they match `layout`, else None.

    If no other column gives the time, the first does when it is unnamed and `cell_below` is a date,
    or when it is named as an hour and `cell_below` is a full timestamp.
    """

    def matches_layout() -> bool:
        return layout.matches(names) or (layout.may_be_wide and _matches_wide_layout(names, layout))

    names = list(map(layout.get_column_name, labels))
    while names and not names[-1]:
        names.pop()
    if (
        names
        and names[0] in _INDEX_NAMES
        and _DATE_PREFIX.match(cell_below)
        and not matches_layout()
    ):
        names[0] = "time"
    part = parse_time_name(names[0]) if names and _TIMESTAMP_PREFIX.match(cell_below) else None
    if part and part.role == "hour" and not matches_layout():
        names[0] = f"time_{part.edge}" if part.edge else "time"
    if not matches_layout():
        return None
    repeated = [
        column for column, name_count in Counter(names).items() if column and name_count > 1
    ]
    if repeated:
        raise BadInputError(f"{name}: two columns are named {repeated[0]}; remove or rename one")
    unnamed = (f"unnamed_{index}" for index in count() if f"unnamed_{index}" not in names)
    return {
        column or next(unnamed): str(label).strip()
        for column, label in zip(names, labels, strict=False)
    }


def _build_table(header: Table, cells: pd.DataFrame, overlong: Sequence[int] = ()) -> Table:
    """Fill `header` with `cells`, stripped and without blank rows, comments or repeated headers."""
    blank = pd.Series(True, cells.index)
    for column in cells.columns:
        if pd.api.types.is_string_dtype(cells[column]):
            cells[column] = cells[column].fillna("").str.strip(" \t\u00a0\"'")
            blank &= cells[column] == ""
        else:
            blank &= cells[column].isna()
    first = cells.iloc[:, 0]
    if pd.api.types.is_string_dtype(first):
        labels = first[first.str.match(r"[A-Za-z]")].unique()[:_MAX_LABELS_SEARCHED]
        is_header = first.isin([label for label in labels if normalize_name(label) == first.name])
        blank |= is_header | first.str.startswith(_COMMENT_MARKS)
    if blank.all():
        raise EmptyTableError(f"{header.name} has a header but no rows; export it again")
    cells = cells[~blank] if blank.any() else cells
    return _extract_units_and_footer(replace(header, cells=cells, overlong=tuple(overlong)))


def _extract_units_and_footer(table: Table) -> Table:
    """Move a units row into the table's labels, and footer notes into its title."""
    cells = table.cells
    labels = dict(table.labels)
    if _has_units_row(cells):
        labels = {name: f"{label} {cells[name].iloc[0]}".strip() for name, label in labels.items()}
        cells = cells.iloc[1:]
    end = len(cells) - _count_footer_rows(cells)
    footer = _join_title_lines(cells.iloc[end:].fillna("").astype(str).to_numpy().tolist())
    cells = cells.iloc[:end]
    overlong = tuple(line for line in table.overlong if line in cells.index)
    return replace(
        table, cells=cells, overlong=overlong, labels=labels, title=(*table.title, *footer)
    )


def _parse_rows(
    name: str, rows: Iterable[tuple[int, Sequence[str]]], layout: Layout
) -> Table | None:
    """Parse (line number, cells) `rows`; None if no leading row is a header matching `layout`."""
    rows = iter(rows)
    leading_rows = list(islice(rows, _HEADER_SEARCH_ROWS + 1))
    texts = [row for _, row in leading_rows]
    for position, row in enumerate(texts[:_HEADER_SEARCH_ROWS]):
        cell_below = next((below[0] for below in texts[position + 1 :] if any(below)), "")
        if labels := _match_header(name, row, layout, cell_below):
            header = Table(name, labels=labels, title=_join_title_lines(texts[:position]))
            return _parse_body(header, chain(leading_rows[position + 1 :], rows))
    return None


def _parse_body(header: Table, rows: Iterable[tuple[int, Sequence[str]]]) -> Table:
    """Build a table from numbered `rows`, which may be shorter or longer than `header`."""
    width = len(header.labels)
    body = {line: row for line, row in rows if any(row)}
    _validate_cell_count(header.name, width * len(body))
    overlong = [line for line, row in body.items() if "".join(row[width:]).strip()]
    padded = [[*row[:width], *[""] * (width - len(row))] for row in body.values()]
    cells = pd.DataFrame(padded, index=list(body), columns=list(header.labels), dtype=str)
    return _build_table(header, cells, overlong)


def _validate_cell_count(name: str, cell_count: int) -> None:
    if cell_count > MAX_PARQUET_CELLS:
        raise BadInputError(f"{name} is above the limit of {MAX_PARQUET_CELLS:,} cells; split it")


def _read_record(separator: str, lines: Sequence[str]) -> list[str]:
    """Read the first record in `lines`. A quoted cell may span several of them."""
    source = io.StringIO("\n".join(lines)[:_MAX_HEADER_LENGTH])
    return next(csv.reader(source, delimiter=separator, skipinitialspace=True), [])


def _parse_csv(name: str, text: str, layout: Layout) -> Table:
    """Parse the table below the first line that matches `layout` with any supported separator."""
    lines = text[:_HEADER_SEARCH_CHARACTERS].replace("\0", "").split("\n")[:_HEADER_SEARCH_ROWS]
    for position, separator in product(range(len(lines)), _SEPARATORS):
        record = _read_record(separator, lines[position:])
        body_start = position + 1 + "".join(record).count("\n")
        line_below = next((below for below in lines[body_start:] if below.strip()), "")
        if labels := _match_header(name, record, layout, line_below):
            title = _join_title_lines([_read_record(separator, [row]) for row in lines[:position]])
            header = Table(name, separator=separator, labels=labels, title=title)
            table = _parse_regular_csv(header, text, body_start)
            return table or _parse_ragged_csv(header, text, body_start)
    first_line = next((line for line in lines if line.strip()), "")
    raise _build_not_found_error(name, layout, f"it begins {first_line[:100]!r}")


def _parse_regular_csv(header: Table, text: str, lines_above: int) -> Table | None:
    """Parse with Arrow's fast reader; None unless each line is exactly one complete row."""
    names = list(header.labels)
    try:
        parsed = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(skip_rows=lines_above, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=header.separator, ignore_empty_lines=False, newlines_in_values=True
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
        # An unclosed quote would merge the following rows into one cell.
        if parsed.num_rows != text.count("\n") - lines_above + (not text.endswith("\n")):
            return None
        line_numbers = pd.RangeIndex(parsed.num_rows) + lines_above + 1
        return _build_table(header, parsed.to_pandas().set_axis(line_numbers))
    except pa.ArrowInvalid:
        return None


def _parse_ragged_csv(header: Table, text: str, lines_above: int) -> Table:
    """Parse with Python's slower reader, which can report the invalid lines."""
    lines = islice(io.StringIO(text), lines_above, None)
    reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True, strict=True)
    try:
        return _parse_body(header, ((lines_above + reader.line_num, row) for row in reader))
    except csv.Error as error:
        location = f"{header.name}, line {lines_above + reader.line_num}"
        raise BadInputError(f"{location}: {error}; check the quotes up to there") from None


def _parse_html(name: str, text: str, layout: Layout) -> Table:
    """Parse the table in an HTML page. ESIOS exports `.xls` files that are HTML."""
    from lxml import etree  # noqa: PLC0415 (rarely needed)

    page = etree.fromstring(text.encode(), etree.HTMLParser(encoding="utf-8", no_network=True))
    rows = () if page is None else page.iter("tr")
    cells = ([str(cell.xpath("string()")) for cell in row.iter("td", "th")] for row in rows)
    if table := _parse_rows(name, enumerate(cells, start=1), layout):
        return table
    raise _build_not_found_error(name, layout, "it is a web page")


def _parse_sheets(
    name: str, sheets: Mapping[str, Rows], layout: Layout, kind: str
) -> dict[str, Table]:
    """Parse each sheet that matches `layout`, and prepend the sheet's name to its title."""
    tables = {
        title: replace(table, title=(title, *table.title), is_workbook=kind == "sheet")
        for title, rows in sheets.items()
        if (table := _parse_rows(name, enumerate(rows, start=1), layout))
    }
    if not tables:
        raise _build_not_found_error(name, layout, f"no {kind} has the columns")
    return tables


def _parse_parquet(name: str, content: bytes, layout: Layout) -> Table:
    """Parse a Parquet file. Numbers and times keep their dtypes; other columns become text."""
    try:
        source = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        _validate_cell_count(name, source.metadata.num_rows * source.metadata.num_columns)
        cells = source.read().to_pandas(ignore_metadata=True)
    except (pa.ArrowException, OSError) as error:
        raise BadInputError(f"{name} is damaged Parquet ({error}); write it again") from None
    labels = [
        "time" if label == "__index_level_0__" and cells[label].dtype.kind == "M" else label
        for label in cells.columns
    ]
    by_name = _match_header(name, labels, layout, cell_below="")
    if not by_name:
        raise _build_not_found_error(name, layout, f"its columns are {list(cells.columns)}")
    names = list(by_name)
    cells = cells.iloc[:, : len(names)].set_axis(names, axis=1)
    cells = cells.set_axis(pd.RangeIndex(len(cells)) + 1)
    untyped = [column for column in names if cells[column].dtype.kind not in "iufM"]
    return _build_table(Table(name, labels=by_name), cells.astype(dict.fromkeys(untyped, str)))


def _join_title_lines(rows: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Join `rows` into lines. A row of names above a row of values gives `name: value` lines."""
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    filled = [row for row in filled if row]
    lines = []
    while filled:
        row = filled.pop(0)
        are_names = len(row) > 2 and all(re.fullmatch(r"[A-Za-z_ ]+", cell) for cell in row)
        if are_names and filled and len(filled[0]) == len(row):
            lines += [f"{name}: {value}" for name, value in zip(row, filled.pop(0), strict=True)]
        else:
            lines.append(" ".join(row))
    return tuple(line[:_MAX_TITLE_LINE_LENGTH] for line in lines)


def _get_row_texts(cells: pd.DataFrame, position: int) -> list[str]:
    return ["" if pd.isna(cell) else str(cell) for cell in cells.iloc[position]]


def _has_units_row(cells: pd.DataFrame) -> bool:
    """Return whether the first row holds units or formats, and no date or number."""
    first = _get_row_texts(cells, 0)
    has_numbers = any(re.match(r"\W?\d", cell) or re.search(r"\d{4}", cell) for cell in first)
    is_missing = re.compile(r"#?n/[ade]", re.IGNORECASE).fullmatch
    has_unit = any(_UNIT.search(cell) and not is_missing(cell) for cell in first)
    has_no_text = not re.search(r"\w", re.sub(r"(?i)dd|mm|yy|aa|hh|ss", "", "".join(first)))
    if len(cells) < 2 or has_numbers:
        return False
    is_above_dates = not first[0] and str(cells.iloc[1, 0])[:1].isdigit()
    return has_unit or has_no_text or is_above_dates


def _count_footer_rows(cells: pd.DataFrame) -> int:
    """Count the trailing rows of notes or totals, if the first column holds dates or numbers."""
    if not str(cells.iloc[0, 0])[:1].isdigit():
        return 0
    count = 0
    while count < min(len(cells) - 1, _MAX_FOOTER_ROWS):
        first, *others = [*filter(None, _get_row_texts(cells, -1 - count)), ""]
        is_prose = re.match(r"[\W_]{0,3}[^\W\d]", first) and re.search(r"[ :]", first)
        is_note = is_prose and not any(_NUMBER.fullmatch(cell) for cell in others)
        if not (is_note or _SUMMARY.fullmatch(str(cells.iloc[-1 - count, 0]))):
            break
        count += 1
    return count
