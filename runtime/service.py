"""Running as a daemon: the log, signals, and the service manager's notifications."""

import asyncio
import ctypes
import gc
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable, Coroutine, Iterable
from contextlib import suppress
from typing import Any

from ..protocol.errors import TollcastError
from ..protocol.text import printable

log = logging.getLogger("tollcast")

_SYSLOG_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}
_PR_CAP_AMBIENT, _CLEAR_ALL = 47, 4
_GARBAGE_SECONDS = 60


class _Formatter(logging.Formatter):
    """One line for each entry, whatever a peer or a tariff put in its text."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        message = printable(record.message)
        if "JOURNAL_STREAM" in os.environ:  # the journal has its own times and levels
            return f"<{_SYSLOG_PRIORITIES.get(record.levelno, 3)}>{message}"
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {record.levelname:<7} {message}"


def start_log() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(logging.INFO)


def withhold_capabilities() -> None:
    """Keep the unit's capabilities from all that the daemon starts, such as the tariffs' sandbox.

    They belong to a thread, so call this before there is a second one.
    """
    ctypes.CDLL(None).prctl(_PR_CAP_AMBIENT, _CLEAR_ALL, 0, 0, 0)


def notify(state: str) -> None:
    """Tell systemd, if it is listening. See sd_notify(3)."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.sendto(state.encode(), "\0" + path[1:] if path[0] == "@" else path)


async def run_until_stopped(
    jobs: Iterable[Coroutine[Any, Any, None]], reload: Callable[[], None]
) -> None:
    """Run the jobs until SIGTERM or SIGINT, or until one fails, which is then raised."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    loop.add_signal_handler(signal.SIGHUP, _reload, reload)
    stopping = asyncio.create_task(stop.wait())
    running = {stopping, *map(asyncio.create_task, (*jobs, _feed_watchdog(), _collect_garbage()))}
    notify("READY=1")
    try:
        while not stopping.done():
            done, running = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
    finally:
        notify("STOPPING=1")
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)


def _reload(reload: Callable[[], None]) -> None:
    try:
        reload()
    except (TollcastError, OSError) as error:
        log.error("The settings were not reloaded, and the old ones hold. %s", error)
    else:
        log.info("Reloaded the settings")


async def _collect_garbage() -> None:
    """Python waits for allocations, which in a quiet daemon lets garbage pile up for hours."""
    gc.freeze()  # the modules stay, so leaving them out makes each round cheap
    while True:
        await asyncio.sleep(_GARBAGE_SECONDS)
        gc.collect()


async def _feed_watchdog() -> None:
    while microseconds := int(os.environ.get("WATCHDOG_USEC", 0)):
        notify("WATCHDOG=1")
        await asyncio.sleep(microseconds / 3e6)
