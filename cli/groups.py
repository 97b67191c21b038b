"""Kinds of command group."""

from importlib import import_module
from typing import Any

import click

from ..protocol.text import quoted, suggest


class LazyGroup(click.Group):
    """A group that imports a subcommand only when it is used."""

    def __init__(self, *args: Any, package: str, commands: dict[str, str], **options: Any) -> None:
        """Each command is `module:name`, with the module in `package`, or above it after a dot."""
        super().__init__(*args, **options)
        self._package = package
        self._places = commands

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._places)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._places:
            return None
        module, _, name = self._places[cmd_name].partition(":")
        return getattr(import_module(f".{module}", self._package), name)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if not (args[0] in self._places or args[0].startswith("-") or ctx.resilient_parsing):
            ctx.fail(f"No such command {quoted(args[0])}. {suggest(args[0], self._places)}")
        return super().resolve_command(ctx, args)


class ListingGroup(click.Group):
    """A group whose `list` command runs when no other is named."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        named = bool(args) and (args[0] in self.commands or args[0] in ctx.help_option_names)
        return super().parse_args(ctx, args if named or ctx.resilient_parsing else ["list", *args])
