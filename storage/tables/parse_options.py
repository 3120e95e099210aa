"""Parse options that resolve ambiguities in tables, globally and per file."""

import re
import shlex
import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from operator import is_none
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE


def check_timezone(name: str) -> str:
    """Return `name`, or raise `BadInputError` if it is not an IANA time zone."""
    try:
        zoneinfo.ZoneInfo(name)
    except zoneinfo.ZoneInfoNotFoundError, ValueError, OSError:
        raise BadInputError(f"{name!r} is not an IANA time zone, such as Europe/Madrid") from None
    return name


class TableOptions(BaseModel):
    """A `[[data.table]]`: how to read some files. It overrides what they say of themselves.

    >>> TableOptions.model_validate("meter.csv:stamps=end,unit=kW").unit
    'kW'
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", use_attribute_docstrings=True, coerce_numbers_to_str=True
    )

    file: str = "*"
    """The end of the files' path, in which `*` stands for anything."""
    timezone: Annotated[str, AfterValidator(check_timezone)] | None = None
    """The clock of times that have no UTC offset."""
    date_order: Literal["dmy", "mdy"] | None = None
    """Settles dates such as 01/02/2024."""
    decimal: Literal["point", "comma"] | None = None
    """Settles numbers such as 1.234."""
    stamps: Literal["start", "end"] | None = None
    """Which edge of its period a time is."""
    hours: Literal["elapsed", "clock"] | None = None
    """Whether numbered periods count the time since midnight, or follow the clock's changes."""
    step: Literal["1h", "15min"] | None = None
    """The length of a numbered period."""
    date_cells: Literal["right", "swapped"] | None = None
    """Whether a spreadsheet swapped the day and the month of the dates that it recognised."""
    column: str | None = None
    """The column that holds the values. For a meter, `*` sums those that match, as in `wtg*_kw`."""
    unit: str | None = None
    """The unit of the values, such as EUR/kWh, km/h or kW."""
    height_m: Annotated[float, Field(gt=0, le=1000)] | None = None
    """The height of wind speeds that state none."""
    # These are omitted from dumps when unset, so that stored digests stay valid.
    sheet: str | None = Field(None, exclude_if=is_none)
    """The sheet to read, if several of a workbook's have the columns."""
    where: dict[str, str] | None = Field(None, exclude_if=is_none)
    """Selects the rows of a long table, by the cell that each named column must hold."""
    sum_over: str | None = Field(None, exclude_if=is_none)
    """Sums a long table over this column, such as its turbines."""

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    @model_validator(mode="before")
    @classmethod
    def _parse_flag(cls, raw_value: Any) -> Any:
        """Parse the command-line form `FILE:KEY=VALUE,KEY=VALUE` into a dict."""
        if not isinstance(raw_value, str):
            return raw_value
        file, text = re.split(r"(?:^|:)(?=[\w. -]+=|[^:]*$)", raw_value, maxsplit=1)
        pairs = [pair.partition("=") for pair in re.split(r",(?=[\w. -]+(?:=|$))", text)]
        if not all(key.strip() and value.strip() for key, _, value in pairs):
            raise ValueError(f"write {raw_value!r} as FILE:KEY=VALUE, such as meter.csv:stamps=end")
        keys: dict[str, Any] = {"file": file or "*"}
        for key, _, value in pairs:
            name, _, column = key.strip().replace("-", "_").partition(".")
            if name not in cls.model_fields:
                known = ", ".join(list(cls.model_fields)[1:])
                raise ValueError(f"{name} is not a table option; use one of {known}")
            keys[name] = {**keys.get(name, {}), column: value.strip()} if column else value.strip()
        return keys

    def covers(self, name: str) -> bool:
        """Return whether the `file` pattern matches the file `name`."""
        suffix = "/" + self.file.removeprefix("./").lstrip("/")
        return f"/{name}".endswith(suffix) or fnmatchcase(f"/{name}", f"*{suffix}")


@dataclass(frozen=True)
class ParseOptions:
    """Global parse options, with per-file overrides in `tables`."""

    timezone: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal["point", "comma"] | None = None
    tables: tuple[TableOptions, ...] = ()
    default_timezone: str = MARKET_TIMEZONE  # if neither an option nor the file names one

    def get_file_options(self, name: str) -> TableOptions:
        """Merge the per-file options that match `name`. A later value overrides an earlier one."""
        merged = TableOptions()
        for options in self.tables:
            if options.covers(name):
                where = {**(merged.where or {}), **(options.where or {})} or None
                changes = options.model_dump(exclude_none=True) | {"where": where}
                merged = merged.model_copy(update=changes)
        return merged

    def require_files(self, names: Sequence[str]) -> None:
        """Raise if a per-file option matches none of `names`, as after a typo."""
        for options in self.tables:
            if not any(map(options.covers, names)):
                raise BadInputError(f"--table: none of the files is {options.file}; check its name")


def format_table_flag(name: str, key: str, *values: str) -> str:
    """Format the `--table` flags that set `key` to each of `values`, for an error message.

    >>> format_table_flag("a.csv", "stamps", "start", "end")
    '--table a.csv:stamps=start or --table a.csv:stamps=end'
    """
    return " or ".join(f"--table {shlex.quote(f'{name}:{key}={value}')}" for value in values)
