"""`tollcast systemd`."""

from pathlib import Path

import click

from ..runtime.folder import system_folder
from .options import json_option
from .output import print_json, say, warn

_SET_UP = {"agent": "agent enrol TOKEN", "provider": "provider init --listen HOST:PORT"}

side_argument = click.argument("side", type=click.Choice(["agent", "provider"]))
root_option = click.option(
    "--root",
    type=click.Path(file_okay=False, path_type=Path),
    help="Work on the files under this folder, as for a package, and run nothing.",
)


@click.group()
def systemd() -> None:
    """Print, install or remove a daemon's systemd unit.

    \b
    Example:
      sudo tollcast systemd install agent
      sudo systemctl enable --now tollcast-agent
    """


@systemd.command("print")
@side_argument
@json_option
def print_unit(side: str, as_json: bool) -> None:
    """Print the unit, with this installation's paths."""
    from ..runtime.systemd import hidden_installation, unit_name, unit_text

    if problem := hidden_installation():
        warn(problem)
    if as_json:
        print_json({"name": unit_name(side), "text": unit_text(side)})
    else:
        click.echo(unit_text(side), nl=False)


@systemd.command()
@side_argument
@root_option
@json_option
def install(side: str, root: Path | None, as_json: bool) -> None:
    """Install the unit and make its user. It is not started."""
    from ..runtime import systemd

    paths = list(map(str, systemd.install(side, root)))
    if as_json:
        print_json({"written": paths})
    else:
        say(f"Wrote {' and '.join(paths)}.")
        is_set_up = root is not None or (system_folder(side) / f"{side}.toml").exists()
        first = "" if is_set_up else f"tollcast {_SET_UP[side]}, and then "
        say(f"Next: {first}systemctl enable --now tollcast-{side}")


@systemd.command()
@side_argument
@root_option
@json_option
def uninstall(side: str, root: Path | None, as_json: bool) -> None:
    """Stop the service and remove its unit. Its state folder and user are kept."""
    from ..runtime import systemd

    paths = list(map(str, systemd.uninstall(side, root)))
    if as_json:
        print_json({"removed": paths})
    elif paths:
        say(f"Removed {' and '.join(paths)}. {system_folder(side)} was kept.")
        if side == "agent":
            say("Next, to take its counters out of the kernel: tollcast agent detach")
    else:
        say(f"The {side}'s unit is not installed.")
