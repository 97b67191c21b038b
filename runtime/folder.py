"""A side's state folder: where it is, who holds it, and its private keys."""

import fcntl
import os
import pwd
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..protocol.errors import TollcastError

_KEY_LABEL = "tollcast-private-key"
_KEY_FORMAT = 1
_USER_STATE = ".local/state"


def system_folder(side: str) -> Path:
    return Path(f"/var/lib/tollcast-{side}")


def default_folder(side: str) -> Path:
    """The system's folder for root, and for a user who has none of their own while it exists."""
    system = system_folder(side)
    if os.geteuid() == 0:
        return system
    own = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / _USER_STATE) / "tollcast" / side
    return system if system.exists() and not own.exists() else own


def sudo_users_folder(side: str) -> Path | None:
    """Where the same command would have looked, had it been run without sudo."""
    try:
        return Path(pwd.getpwnam(os.environ["SUDO_USER"]).pw_dir, _USER_STATE, "tollcast", side)
    except KeyError:
        return None


@contextmanager
def hold_folder(folder: Path, side: str) -> Iterator[None]:
    """Keep a second daemon out. The kernel lets go when this process ends, however it ends."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise TollcastError(
                f"The {side} is already running on {folder}. Stop it first; as a service, with "
                f"`systemctl stop tollcast-{side}`."
            ) from None
        yield
    finally:
        os.close(descriptor)


def write_file(path: Path, data: bytes, mode: int = 0o600) -> None:
    """All or nothing, durably, and never readable by more than `mode` allows."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            os.fchmod(file.fileno(), mode)  # whatever the umask
            file.write(data)
            file.flush()
            give_to_owner(draft)
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def give_to_owner(path: Path) -> None:
    """What root makes in a service's folder must belong to that service."""
    if os.geteuid() == 0:
        folder = path.parent.stat()
        os.chown(path, folder.st_uid, folder.st_gid, follow_symlinks=False)


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_seed(path: Path, seed: bytes) -> None:
    write_file(path, f"{_KEY_LABEL} {_KEY_FORMAT} {seed.hex()}\n".encode())


def read_seed(path: Path) -> bytes:
    """A private key's 32 bytes. Like ssh, this refuses a key that others can read."""
    with path.open("rb") as file:
        if os.fstat(file.fileno()).st_mode & 0o077:
            raise TollcastError(f"Others can read the private key {path}. Run: chmod 600 {path}")
        words = file.read(1000).decode("ascii", "replace").split()
    if words[:1] == [_KEY_LABEL] and words[1:2] not in ([], [str(_KEY_FORMAT)]):
        raise TollcastError(f"{path} was written by a newer Tollcast. Upgrade to use it.")
    try:
        label, _, digits = words
        if label == _KEY_LABEL and len(seed := bytes.fromhex(digits)) == 32:
            return seed
    except ValueError:
        pass
    raise TollcastError(f"{path} is not a Tollcast private key. Restore it from a backup.")
