"""Format `--help`: commands and options under headings, and each command's example."""

import inspect
from copy import copy
from typing import Any

from typer.core import TyperCommand, TyperGroup

from flows.option import Heading

_EXAMPLE = "\n\nExample:"


def split_example(docstring: str) -> tuple[str, str]:
    r"""Split `docstring` into its description and the command line after `Example:`.

    >>> split_example("Plan a week.\n\nExample: vpp plan\n    plant.toml")
    ('Plan a week.', 'vpp plan plant.toml')
    """
    description, _, example = inspect.cleandoc(docstring).partition(_EXAMPLE)
    return description, " ".join(example.split())


class GroupedCommand(TyperCommand):
    """A command whose help is plain text. Typer's own panels need Rich, which is slow to import.

    The contexts and formatters are Click's, whose module differs between releases of Typer.
    """

    def format_help_text(self, ctx: Any, formatter: Any) -> None:
        """Write the description alone, since wrapping would break the example."""
        described = copy(self)
        described.help, _ = split_example(self.help or "")
        TyperCommand.format_help_text(described, ctx, formatter)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the arguments, the command's own options, and then those that commands share."""
        rows: dict[str, list[tuple[str, str]]] = {title: [] for title in ("Arguments", *Heading)}
        for parameter in self.get_params(ctx):
            title = getattr(parameter, "rich_help_panel", None) or Heading.GENERAL
            if parameter.param_type_name == "argument":
                title = "Arguments"
            if row := parameter.get_help_record(ctx):
                rows[title].append(row)
        for title, described in rows.items():
            if described:
                with formatter.section(title):
                    formatter.write_dl(described)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """Write the example on one line, ready to copy."""
        _, example = split_example(self.help or "")
        if example:
            with formatter.section("Example"):
                formatter.write(f"  {example}\n")


class GroupedCommands(TyperGroup):
    """The `vpp` command group, whose help lists the commands by purpose."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Write each command with its full first sentence, which Click would truncate."""
        rows: dict[str, list[tuple[str, str]]] = {}
        for name, command in self.commands.items():
            description, _ = split_example(command.help or "")
            sentence = " ".join(description.split()).partition(". ")[0].removesuffix(".")
            heading = getattr(command, "rich_help_panel", None) or "Commands"
            rows.setdefault(heading, []).append((name, f"{sentence}."))
        for heading, described in rows.items():
            with formatter.section(heading):
                formatter.write_dl(described)
