"""`tollcast agent config` and `tollcast provider config`."""

import socket
from collections.abc import Callable
from importlib import resources
from pathlib import Path

import click

from ..protocol.errors import TollcastError
from ..protocol.text import quoted, suggest
from .options import Decorator, agent_folder, json_option, provider_folder
from .output import print_json, say, warn

Interfaces = dict[str, str]  # those that a file names, by key


def _check_agent(path: Path) -> Interfaces:
    from ..agent.config import AgentConfig
    from ..runtime.config import read_config

    config = read_config(path, AgentConfig)
    return {"interface": config.interface, "multicast_interface": config.multicast_interface}


def _check_provider(path: Path) -> Interfaces:
    from ..provider.config import ProviderConfig
    from ..provider.rules.runner import check_rules
    from ..runtime.config import read_config

    config = read_config(path, ProviderConfig)
    check_rules(config.rule, path.parent)
    multicast = config.multicast.interface if config.multicast.enabled else ""
    return {"multicast.interface": multicast, "audit.interface": config.audit.interface}


def _warn_of_missing(path: Path, interfaces: Interfaces) -> None:
    """No error, as the file may be meant for another machine, or for a link that comes later."""
    names = [name for _, name in socket.if_nameindex()]
    for key, name in interfaces.items():
        if name and name not in names:
            warn(f"{path}: {key}: there is no {quoted(name)} here now. {suggest(name, names)}")


def _group(side: str, folder_option: Decorator, read: Callable[[Path], Interfaces]) -> click.Group:
    name = f"{side}.toml"
    example = f"\b\nExample:\n  tollcast {side} config check"

    @click.group(help=f"Check {name}, or print a commented sample.\n\n{example}")
    def config() -> None:
        pass

    @config.command(help=f"Check the folder's {name}, or FILE, and name what is wrong.")
    @click.argument("file", required=False, type=click.Path(dir_okay=False, path_type=Path))
    @folder_option
    @json_option
    def check(file: Path | None, folder: Path, as_json: bool) -> None:
        path = file or folder / name
        if not path.exists():
            raise TollcastError(f"There is no {path}. `tollcast {side} config sample` prints one.")
        _warn_of_missing(path, read(path))
        if as_json:
            print_json({"file": str(path), "valid": True})
        else:
            say(f"{path} is valid. A running daemon reads it again on SIGHUP.")

    @config.command(help=f"Print a sample {name} with every setting explained.")
    def sample() -> None:
        click.echo(resources.files(f"tollcast.{side}").joinpath(name).read_text("utf-8"), nl=False)

    return config


agent_config = _group("agent", agent_folder, _check_agent)
provider_config = _group("provider", provider_folder, _check_provider)
