"""Running the customer's own command on an alert."""

import os
import signal
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

TIME_LIMIT_SECONDS = 20

_INHERITED = ("PATH", "HOME", "LANG", "LC_ALL", "TZ", "XDG_RUNTIME_DIR", "DBUS_SESSION_BUS_ADDRESS")


def run_alert_command(command: str, facts: Mapping[str, str], ledger: Path) -> str | None:
    """Returns what went wrong, if anything. It blocks, so give it a thread of its own.

    The facts travel only in the environment, so no text of a provider's can become shell code.
    """
    environment = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    environment |= {f"TOLLCAST_{name.upper()}": value for name, value in facts.items()}
    try:
        with subprocess.Popen(
            ["/bin/sh", "-c", command],
            stdin=subprocess.DEVNULL,
            cwd="/",
            env=environment,
            start_new_session=True,
            **_identity(ledger),
        ) as process:
            try:
                code = process.wait(TIME_LIMIT_SECONDS)
            except subprocess.TimeoutExpired:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                return f"was stopped after {TIME_LIMIT_SECONDS} s"
    except (OSError, ValueError) as error:
        return f"could not start: {error}"
    if code < 0:
        return f"was ended by signal {-code}"
    return f"failed with exit code {code}" if code else None


def _identity(ledger: Path) -> dict[str, Any]:
    """Whoever owns the ledger can set the command, so it must have no more rights than they."""
    owner = ledger.stat()
    if os.geteuid() != 0 or owner.st_uid == 0:
        return {}
    return {"user": owner.st_uid, "group": owner.st_gid, "extra_groups": []}
