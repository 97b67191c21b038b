"""An enrolled host's folder, opened."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..protocol.errors import TollcastError
from ..protocol.keys import PrivateKey
from ..runtime.folder import read_seed, sudo_users_folder
from ..tariffs.sandbox import Sandbox
from .clock import HostClocks
from .core import Agent
from .ledger import LEDGER_FILE, Ledger

KEY_FILE = "host.key"


def require_enrolled(folder: Path) -> None:
    if (folder / KEY_FILE).exists() and not (folder / LEDGER_FILE).exists():
        raise TollcastError(
            f"{folder} has a host's key but no ledger. Move the folder away, then run "
            "`tollcast agent restore` with a backup, or enrol again with a new token."
        )
    if not (folder / LEDGER_FILE).exists():
        raise TollcastError(f"No host is enrolled in {folder}. {how_to_enrol()}")


def how_to_enrol() -> str:
    if (own := sudo_users_folder("agent")) and os.access(own / LEDGER_FILE, os.F_OK):
        return f"One was enrolled without sudo. To use that, add --dir {own}"
    return "Run `tollcast agent enrol TOKEN`, or name its folder with --dir."


@contextmanager
def open_agent(
    folder: Path, *, write: bool = True, host: HostClocks | None = None
) -> Iterator[Agent]:
    """Without `write`, it shows what was last committed, and is safe beside a running daemon."""
    require_enrolled(folder)
    key = PrivateKey(read_seed(folder / KEY_FILE))
    with Ledger(folder / LEDGER_FILE, write=write) as ledger, Sandbox(ledger.bundle) as sandbox:
        yield Agent(ledger, key, sandbox, host or HostClocks.real())
