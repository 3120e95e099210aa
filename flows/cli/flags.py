"""Generate Typer's flags from declared options."""

import inspect
from collections.abc import Callable
from dataclasses import MISSING, dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any, Literal, get_type_hints

import typer

from flows.option import DeclaredOption, Heading, Option, iterate_declared_options
from vpp_models.errors import BadInputError


@dataclass(frozen=True, kw_only=True)
class JsonOption:
    """The `--json` flag of every command that prints a result."""

    as_json: Annotated[
        bool, Option("Print one JSON object.", flag="--json", heading=Heading.RUNNING)
    ] = False


@dataclass(frozen=True, kw_only=True)
class FlowFlags(JsonOption):
    """The flags of every command that runs a flow."""

    no_server: Annotated[
        bool,
        Option(
            "Run the same stages with no Prefect server: sooner, but with no trace in its UI.",
            flag="--no-server",
            heading=Heading.RUNNING,
        ),
    ] = False


def parse_date(text: str) -> date:
    """Parse `text` as year, month and day, separated by hyphens or slashes."""
    try:
        return datetime.strptime(text.replace("/", "-"), "%Y-%m-%d").date()  # noqa: DTZ007
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a date; write it as 2024-11-25") from None


def parse_path(text: str) -> Path:
    """Parse a non-empty path. `Path` would take an empty one for the working directory.

    `--help` shows a parser's name as the argument's type, so this one is a noun.
    """
    if not str(text).strip():
        raise typer.BadParameter("it is empty; give a path")
    return Path(text)


def add_flags(command: Callable[[Any], None]) -> Callable[..., None]:
    """Wrap `command` for Typer, with a parameter for each field of its `options`."""
    options_type = get_type_hints(command)["options"]

    def run_command(**values: Any) -> None:
        for declared in iterate_declared_options(options_type):
            if error_message := declared.option.get_validation_error(values.get(declared.name)):
                raise BadInputError(f"{declared.label}: {error_message}")
        command(
            options_type(**{name: value for name, value in values.items() if value is not None})
        )

    parameters = [_build_parameter(declared) for declared in iterate_declared_options(options_type)]
    run_command.__name__ = command.__name__
    run_command.__doc__ = command.__doc__
    run_command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run_command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run_command


def _build_parameter(declared: DeclaredOption) -> inspect.Parameter:
    option = declared.option
    value_type = Literal[option.choices] if option.choices else declared.type
    settings: dict[str, Any] = {
        "help": option.help,
        "metavar": option.metavar,
        "min": option.min_value,
        "max": option.max_value,
        "envvar": option.envvar,
        "case_sensitive": False,
        "rich_help_panel": option.help_heading.value,
    }
    if option.suggests:
        settings["autocompletion"] = lambda: list(option.suggests)
    if value_type in (date, date | None):
        settings |= {"parser": parse_date, "metavar": "DATE"}
    if value_type in (Path, Path | None, list[Path]):
        settings["parser"] = parse_path
    if option.is_argument:
        typer_info = typer.Argument(**settings)
    elif option.flag:
        typer_info = typer.Option(option.flag, **settings)
    else:
        typer_info = typer.Option(**settings)
    default = inspect.Parameter.empty if declared.default is MISSING else declared.default
    return inspect.Parameter(
        declared.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None if default == [] else default,
        annotation=Annotated[value_type, typer_info],
    )
