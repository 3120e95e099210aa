"""One declaration of an option, for both a command's flag and a flow's parameter.

Only the standard library is imported here and in `flows.options`, to keep `vpp --help` fast.
"""

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import MISSING, dataclass, fields
from datetime import date
from enum import StrEnum
from typing import Any, NamedTuple, get_args

_YEARS = range(1900, 3000)


class Heading(StrEnum):
    """The headings of `--help`, in their order."""

    GENERAL = "Options"
    INPUTS = "Inputs"
    FORECAST = "Forecast"
    RISK = "Risk"
    SOLVING = "Sampling and solving"
    TABLES = "Reading tables"
    RUNNING = "Running and output"


_HEADING_OF_SECTION = {
    "data": Heading.INPUTS,
    "plant": Heading.FORECAST,
    "prices": Heading.FORECAST,
    "risk": Heading.RISK,
    "saa": Heading.SOLVING,
}


@dataclass(frozen=True)
class Option:
    """An option's metadata, attached to its type: `Annotated[float | None, Option("...")]`.

    Attributes:
        help: Its text in `--help` and in Prefect's form.
        section: The part of the plant file that it overrides. Such an option reaches a flow inside
            `overrides`; any other is a parameter of the flow.
        flag: Its flag, where that is not its name.
        metavar: The placeholder for its value in `--help`.
        is_argument: The command takes it by position.
        choices: The accepted values, case-insensitive.
        min_value: The inclusive lower bound.
        max_value: The inclusive upper bound.
        envvar: An environment variable that the flag falls back on.
        heading: Where `--help` lists it, if not where its section's other options are.
        suggests: Shell completions, for a value that is not limited to `choices`.
    """

    help: str
    section: str | None = None
    flag: str | None = None
    metavar: str | None = None
    is_argument: bool = False
    choices: tuple[str, ...] = ()
    min_value: float | None = None
    max_value: float | None = None
    envvar: str | None = None
    heading: Heading | None = None
    suggests: tuple[str, ...] = ()

    @property
    def help_heading(self) -> Heading:
        """Its heading in `--help`."""
        return self.heading or _HEADING_OF_SECTION.get(self.section or "", Heading.GENERAL)

    def get_validation_error(self, value: object) -> str | None:
        """Return an error message if `value` is invalid for any plant, or else None."""
        if isinstance(value, list):
            return next(filter(None, map(self.get_validation_error, value)), None)
        if isinstance(value, str) and not value.strip():
            return "it is empty; give a value"
        if isinstance(value, date) and value.year not in _YEARS:
            return f"{value} is not in the years {_YEARS[0]} to {_YEARS[-1]}; check the date"
        if isinstance(value, float) and not math.isfinite(value):
            return f"{value} is not allowed; give a finite number"
        if isinstance(value, int | float):
            if self.min_value is not None and value < self.min_value:
                return f"{value} is too small; give at least {self.min_value:,}"
            if self.max_value is not None and value > self.max_value:
                return f"{value} is too large; give at most {self.max_value:,}"
        return None

    def __get_pydantic_core_schema__(self, source: Any, handler: Callable[[Any], Any]) -> Any:
        """Make pydantic, and so Prefect, validate a flow's parameter like the flag."""
        from pydantic_core import core_schema  # noqa: PLC0415 (see the module's docstring)

        def validate_value(value: object) -> object:
            if value == "" and type(None) in get_args(source):
                return None  # a field of Prefect's form that was cleared
            if message := self.get_validation_error(value):
                raise ValueError(message)
            return value

        return core_schema.no_info_after_validator_function(validate_value, handler(source))

    def __get_pydantic_json_schema__(
        self, schema: Any, handler: Callable[[Any], dict[str, Any]]
    ) -> dict[str, Any]:
        """Add the help text to the JSON schema from which Prefect builds its form."""
        choices = f" One of: {', '.join(self.choices)}." if self.choices else ""
        return {**handler(schema), "description": self.help + choices}


class DeclaredOption(NamedTuple):
    """One field of a group of options. `default` is `MISSING` where a value is required."""

    name: str
    type: Any
    option: Option
    default: Any

    @property
    def label(self) -> str:
        """The flag, or the name of a positional argument."""
        if self.option.is_argument:
            return (self.option.metavar or self.name.upper()).strip("[].")
        return self.option.flag or f"--{self.name.replace('_', '-')}"


def iterate_declared_options(group: type[Any]) -> Iterator[DeclaredOption]:
    """Iterate over the options of the dataclass `group`, in method resolution order."""
    by_name = {field.name: field for field in fields(group)}
    names = [name for owner in group.__mro__ for name in inspect.get_annotations(owner)]
    for name in dict.fromkeys(names):
        field = by_name[name]
        value_type, option = get_args(field.type)
        default = field.default if field.default_factory is MISSING else field.default_factory()
        yield DeclaredOption(name, value_type, option, default)
