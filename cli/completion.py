"""`tollcast completion`."""

import os
from pathlib import Path

import click

from ..protocol.errors import TollcastError

_SHELLS = ("bash", "zsh", "fish")


@click.command()
@click.argument("shell", type=click.Choice(_SHELLS), required=False)
@click.pass_context
def completion(context: click.Context, shell: str | None) -> None:
    """Print the script that gives a shell completion. Without a name, it is for $SHELL.

    \b
    Examples:
      mkdir -p ~/.local/share/bash-completion/completions ~/.config/fish/completions
      tollcast completion bash > ~/.local/share/bash-completion/completions/tollcast
      tollcast completion fish > ~/.config/fish/completions/tollcast.fish
      eval "$(tollcast completion zsh)"    # in ~/.zshrc, after compinit
    """
    from click.shell_completion import get_completion_class

    shell = shell or Path(os.environ.get("SHELL", "")).name
    if shell not in _SHELLS or (script := get_completion_class(shell)) is None:
        raise TollcastError(f"Name your shell: {', '.join(_SHELLS)}.")
    click.echo(script(context.find_root().command, {}, "tollcast", "_TOLLCAST_COMPLETE").source())
