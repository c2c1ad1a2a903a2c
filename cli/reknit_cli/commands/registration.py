"""Adds commands to the Typer application, with help that shows no value after a flag."""

from collections.abc import Callable, Mapping
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

ACCESS_PANEL = "Access"


class _BareFlags:
    """A mixin that keeps Typer's help from showing `<bool>` after flags, which take no value."""

    def get_params(self, context: Any) -> Any:
        parameters = super().get_params(context)  # type: ignore[misc]
        for flag in (each for each in parameters if getattr(each, "is_flag", False)):
            flag.metavar = ""
        return parameters


class Command(_BareFlags, TyperCommand):
    """A command that does work, such as `reknit get`."""


class Group(_BareFlags, TyperGroup):
    """A command that holds others, such as `reknit token`."""


def add_commands(
    app: typer.Typer, panel: str, *commands: Callable[..., None], **parser_settings: Any
) -> None:
    """Add each function as a command of the same name, under the heading `panel` in the help."""
    for command in commands:
        name = command.__name__.removesuffix("_")
        app.command(name, cls=Command, rich_help_panel=panel, context_settings=parser_settings)(
            command
        )


def add_subcommands(
    app: typer.Typer, panel: str, name: str, purpose: str, commands: Mapping[str, Any]
) -> None:
    """Add the command `name`, with a subcommand for each key of `commands`."""
    group = typer.Typer(cls=Group, help=purpose, no_args_is_help=True)
    for word, command in commands.items():
        group.command(word, cls=Command)(command)
    app.add_typer(group, name=name, rich_help_panel=panel)
