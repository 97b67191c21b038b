"""The systemd units: filling in their paths, installing them and taking them away."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from ..protocol.errors import TollcastError
from .folder import system_folder, write_file

UNIT_FOLDER = Path("/etc/systemd/system")
USERS_FOLDER = Path("/etc/sysusers.d")

_TEMPLATES = Path(__file__).resolve().parent.parent / "systemd"
_HIDDEN_FROM_SERVICES = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


def unit_name(side: str) -> str:
    return f"tollcast-{side}.service"


def unit_text(side: str) -> str:
    """The unit, starting the very installation that is running now."""
    # systemd gives % and $ meanings of their own, even inside quotes.
    python = re.sub(r'["\\]', r"\\\g<0>", sys.executable).replace("%", "%%").replace("$", "$$")
    command = f'"{python}"' if re.search(r"[^\w./+-]", python) else python
    template = (_TEMPLATES / unit_name(side)).read_text(encoding="utf-8")
    return template.replace("@TOLLCAST@", f"{command} -I -m tollcast.cli")


def hidden_installation() -> str | None:
    """Why a service could not run this installation, if it could not."""
    for path in (Path(sys.prefix), Path(sys.executable).resolve(), _TEMPLATES):
        if any(path.is_relative_to(folder) for folder in _HIDDEN_FROM_SERVICES):
            return (
                f"The service cannot see {path}, as home and temporary folders are hidden from it. "
                "Install Tollcast elsewhere, with the system's Python: "
                "/usr/bin/python3 -m venv /opt/tollcast"
            )
    return None


def install(side: str, root: Path | None = None) -> list[Path]:
    """Write the unit and make its user. With `root`, only write, into that tree."""
    _require_root(root)
    if root is None and (problem := hidden_installation()):
        raise TollcastError(problem)
    user = f"tollcast-{side}"
    texts = (unit_text(side), f'u {user} - "Tollcast {side}" {system_folder(side)}\n')
    paths = _paths(side, root)
    for path, text in zip(paths, texts, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_file(path, text.encode(), 0o644)
    if root is None:
        _run("systemd-sysusers", str(paths[1]))
        if _is_booted():
            _run("systemctl", "daemon-reload")
    return paths


def uninstall(side: str, root: Path | None = None) -> list[Path]:
    """Stop the service and remove its files. Its state folder and user stay."""
    paths = [path for path in _paths(side, root) if path.exists()]
    if paths:
        _require_root(root)
    is_live = root is None and paths and _is_booted()
    if is_live:
        _run("systemctl", "disable", "--now", unit_name(side))
    for path in paths:
        path.unlink()
    if is_live:
        _run("systemctl", "daemon-reload")
    return paths


def _require_root(root: Path | None) -> None:
    if root is None and os.geteuid() != 0:
        raise TollcastError(f"Only root can change {UNIT_FOLDER}. Run it with sudo.")


def _paths(side: str, root: Path | None) -> list[Path]:
    paths = (UNIT_FOLDER / unit_name(side), USERS_FOLDER / f"tollcast-{side}.conf")
    return [root / path.relative_to("/") if root else path for path in paths]


def _is_booted() -> bool:
    return Path("/run/systemd/system").is_dir()


def _run(*command: str) -> None:
    if shutil.which(command[0]) is None:
        raise TollcastError(f"There is no {command[0]} here. Does this system use systemd?")
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise TollcastError(f"{' '.join(command)} failed: {done.stderr.strip()}")
