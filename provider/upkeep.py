"""`provider store`: describing the store, upgrading it, and moving it to PostgreSQL."""

import stat
import time
from contextlib import closing
from pathlib import Path
from typing import Any

from sqlalchemy import Float, cast, func, select

from ..protocol.errors import TollcastError
from ..protocol.text import decode_text
from ..runtime.folder import hold_folder, sync_folder, write_file
from .config import CONFIG_FILE, check_database, read_settings, with_database
from .home import Home
from .store import schema
from .store.opening import STORE_FILE, open_store
from .store.sqlite import SqliteStore
from .store.transfer import copy_store, count_rows
from .store.upgrade import upgrade_store

MOVED_STORE_FILE = f"{STORE_FILE}.moved"


def describe_store(home: Home, *, check: bool = False) -> dict[str, Any]:
    store, hosts = home.store, schema.hosts
    if check:
        if not isinstance(store, SqliteStore):
            raise TollcastError("--check reads a SQLite file. For PostgreSQL, use its pg_amcheck.")
        store.check()
    with store.read() as db:
        # Adding up the hosts' own counts spares a pass over every report.
        lacking = cast(hosts.c.number - hosts.c.stored, Float)  # a host may claim any number
        reports, missing = db.execute(select(func.sum(hosts.c.stored), func.sum(lacking))).one()
        counts = {
            "customers": count_rows(db, schema.customers),
            "hosts": count_rows(db, hosts),
            "reports": int(reports or 0),
            "missing_reports": int(missing or 0),
            "rival_reports": count_rows(db, schema.rival_reports),
        }
    return {
        "kind": store.kind,
        "name": store.name,
        "format": schema.STORE_FORMAT,
        "bytes": store.size_bytes(),
        **counts,
        "leader": store.leader(),
        "clock_offset_seconds": round((store.clock() - time.time()) * 10) / 10,
        "checked": check,
    }


def upgrade(folder: Path) -> tuple[int, int]:
    """Returns the format before and after."""
    database = read_settings(folder).database
    with hold_folder(folder, "provider"), closing(open_store(folder, database)) as store:
        return upgrade_store(store)


def move_to_postgres(folder: Path, database: str) -> tuple[str, dict[str, int]]:
    """Returns the new store's name, and its rows by table. A failure changes neither side."""
    if not database:
        raise TollcastError("The URL is empty. Give one like postgresql://USER@HOST/NAME.")
    check_database(database)
    if read_settings(folder).database:
        raise TollcastError(
            "This provider is on PostgreSQL already. To go to another database, run "
            "`tollcast provider backup`, and then `restore` into a new folder."
        )
    with (
        hold_folder(folder, "provider"),
        closing(open_store(folder, database)) as target,
        closing(open_store(folder, "")) as source,
        source.write() as db,  # so that no command adds what the copy would lack
    ):
        rows = copy_store(source, db, target)
        set_database(folder / CONFIG_FILE, database)
    # Under its old name it could be started again by mistake, and would then reuse versions.
    for suffix in ("", "-wal", "-shm"):
        if (path := folder / f"{STORE_FILE}{suffix}").exists():
            path.replace(folder / f"{MOVED_STORE_FILE}{suffix}")
    sync_folder(folder)
    return target.name, rows


def set_database(path: Path, database: str) -> None:
    settings = with_database(decode_text(path.read_bytes(), str(path)), database)
    # The URL may hold a password.
    write_file(path, settings.encode(), stat.S_IMODE(path.stat().st_mode) & 0o660)
