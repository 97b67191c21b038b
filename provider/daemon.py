"""`provider run`: the HTTP API, and beside it the announcer and the other standing jobs."""

import asyncio
import gc
import logging
import signal
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from ..protocol.errors import TollcastError
from ..runtime.folder import hold_folder
from ..runtime.server import serve_sockets
from ..runtime.service import run_until_stopped, withhold_capabilities
from .announcer import Announcer
from .audit import service as audits
from .billing import watch
from .config import ProviderConfig, read_settings
from .console import handlers
from .home import Home
from .http.api import Api
from .http.listener import Listener
from .http.metrics import Metrics
from .http.tally import Tally
from .http.workers import Workers
from .impact import key_warning
from .leadership import Leadership
from .rules import runner as rules
from .store.opening import open_store
from .store.sqlite import SqliteStore
from .store.upgrade import upgrade_store

CHECKED_AT_START_BYTES = 64 * 1024 * 1024  # a larger store would take too long

log = logging.getLogger("tollcast")


def run_provider(folder: Path) -> None:
    withhold_capabilities()
    config = read_settings(folder)
    with hold_folder(folder, "provider"):
        _prepare_store(folder, config)
        listener, tally = Listener(folder, config), Tally(config.workers)
        # Collecting seldom, and never among the modules, makes each request cheaper.
        gc.freeze()
        gc.set_threshold(20_000)

        def work(number: int) -> None:
            tally.worker = number
            with Home(folder) as home:
                asyncio.run(_serve_hosts(home, listener, tally))

        with Workers(config.workers - 1, work) as workers, Home(folder) as home:
            asyncio.run(_serve_all(home, listener, tally, workers))


def _prepare_store(folder: Path, config: ProviderConfig) -> None:
    """A fault should stop the daemon now, and not each request later."""
    with closing(open_store(folder, config.database)) as store:
        # A shared store may still have older daemons on it, so upgrading it is the operator's step.
        if isinstance(store, SqliteStore):
            if store.size_bytes() <= CHECKED_AT_START_BYTES:
                store.check()
            before, after = upgrade_store(store)
            if before != after:
                log.info("Upgraded the store from format %d to %d", before, after)
    with Home(folder) as home:
        home.check_signer()


async def _serve_hosts(home: Home, listener: Listener, tally: Tally) -> None:
    async with listener.serving(Api(home, tally)):
        await run_until_stopped([], partial(_reload, home, listener))


async def _serve_all(home: Home, listener: Listener, tally: Tally, workers: Workers) -> None:
    announcer, started_with = Announcer(home), _read_only_at_start(home.config)
    leadership = Leadership(home.store, lambda: [announcer.run(), rules.run(home), watch.run(home)])

    def reload() -> None:
        _reload(home, listener)
        workers.send(signal.SIGHUP)
        for name, value in _read_only_at_start(home.config).items():
            if value != started_with[name]:
                log.warning("The change to %s needs a restart", name)

    async with (
        serve_sockets(home.folder, handlers.reads(home), handlers.changes(home), 0o660),
        Metrics(home, tally, announcer, leadership).serving(),
        listener.serving(Api(home, tally)),
    ):
        log.info("Serving %s, with the directory on %s", home.config.url, home.directory)
        jobs = [leadership.run(), audits.run(home), workers.watch(), _warn_of_expiry(home)]
        await run_until_stopped(jobs, reload)


def _reload(home: Home, listener: Listener) -> None:
    listener.load_certificate(read_settings(home.folder).tls)
    home.reload()


def _read_only_at_start(config: ProviderConfig) -> dict[str, object]:
    return {
        "`listen`": config.listen,
        "the path in `url`": urlsplit(config.url).path,
        "`database`": config.database,
        "`workers`": config.workers,
        "[metrics]": config.metrics,
        "whether there is a [tls]": config.tls is None,
    }


async def _warn_of_expiry(home: Home) -> None:
    while True:
        with suppress(TollcastError):  # those who need the store report its faults
            if warning := await asyncio.to_thread(key_warning, home):
                log.warning("%s", warning)
        await asyncio.sleep(86400)
