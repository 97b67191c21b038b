"""Sampling, capturing and auditing, unattended, on the node that has the tap."""

import asyncio
import logging
import threading
from collections.abc import Callable, Iterable

import psutil
from sqlalchemy import func, select, update

from ...protocol.errors import TollcastError
from ...protocol.usage import next_multiple
from ..home import Home
from ..store.database import StoreError
from . import records, sampling
from .config import AuditConfig
from .result import ACCUSATIONS, INCONCLUSIVE, Result
from .tables import audits

log = logging.getLogger("tollcast")

_MIN_CAPTURE_SECONDS = 4
_PRUNE_SECONDS = 3600
_MAX_RETRY_SECONDS = 3600
_OPEN_DEADLINES = 9  # by then, whatever is still awaited has become a finding or never will


async def run(home: Home) -> None:
    stop = threading.Event()
    try:
        await asyncio.gather(
            _repeat(home, lambda: capture_window(home, stop), 0.2),
            _repeat(home, lambda: judge_due(home, stop), 1),
            _prune(home),
        )
    finally:
        stop.set()


async def _repeat(home: Home, step: Callable[[], None], pause: float) -> None:
    """Each fault is logged once, for as long as it lasts."""
    fault = None
    while True:
        if home.config.audit.interface:
            try:
                await asyncio.to_thread(step)
                fault = None
            except (TollcastError, OSError) as error:
                if str(error) != fault:
                    log.error("Audits are held up. %s", fault := str(error))
        await asyncio.sleep(pause if home.config.audit.interface and not fault else 2)


async def _prune(home: Home) -> None:
    while True:
        await asyncio.sleep(_PRUNE_SECONDS)
        try:
            await asyncio.to_thread(records.prune, home)
        except TollcastError as error:
            log.error("Old audits were not deleted. %s", error)


def capture_window(home: Home, stop: threading.Event) -> None:
    """Draw the present window's sample, and capture it to the end of the window."""
    config = home.config.audit
    end = next_multiple(home.now(), config.window_seconds)
    start = end - config.window_seconds
    with home.store.read() as db:
        is_over = sampling.was_drawn(db, start, end) or end - home.now() < _MIN_CAPTURE_SECONDS
    if is_over:
        stop.wait(min(max(end - home.clock() - 0.2, 0), 2))
    elif chosen := sampling.draw(home, config, start):
        _capture(home, config, start, chosen, stop)
    else:
        with home.store.write() as db:
            sampling.note_window(db, config, start, chosen)


def _capture(
    home: Home, config: AuditConfig, start: int, chosen: dict[str, str], stop: threading.Event
) -> None:
    from .tap import FILES_IN_BUDGET, Tap, capture_path, make_room
    from .view import prefixes_now

    end, max_bytes = start + config.window_seconds, config.disk_bytes // FILES_IN_BUDGET
    with home.store.read() as db:
        prefixes = {name: prefixes_now(db, name, home.now()) for name in chosen}
        in_use = set(db.scalars(select(audits.c.start).where(audits.c.due.is_not(None))))
    make_room(home.folder, config.disk_bytes - max_bytes, in_use)
    with Tap(config.interface, prefixes) as tap:
        began = min(tap.start, end - 1)
        with home.store.write() as db:
            sampling.note_window(db, config, start, chosen)
            numbers = {n: records.open_audit(db, n, why, began, end) for n, why in chosen.items()}
        if left_out := [numbers[name] for name in set(chosen) - set(tap.listening)]:
            _give_up(home, left_out, "The tap's filter had no room for it. Lower audit.rate.")
        reached = tap.record(capture_path(home.folder, began), end, _mtu(config), max_bytes, stop)
    if reached < end:
        with home.store.write() as db:
            db.execute(update(audits).where(audits.c.id.in_(numbers.values())).values(end=reached))
        if not stop.is_set():
            log.warning(
                "A capture was cut short, by a quarter of audit.max_disk or a link that is down"
            )


def judge_due(home: Home, stop: threading.Event) -> None:
    """Judge the audits that are due, reading each window's capture once for all its customers."""
    with home.store.read() as db:
        query = select(audits.c.start, func.max(audits.c.end)).where(audits.c.due <= home.now())
        windows = db.execute(query.group_by(audits.c.start).order_by(audits.c.start)).all()
    for start, end in windows:
        if not stop.is_set():
            _judge_window(home, start, end, stop)


def _judge_window(home: Home, start: int, end: int, stop: threading.Event) -> None:
    # These bring in numpy, which a provider without a tap never needs.
    from ...meter.capture.reader import CaptureError
    from ...tariffs.rating import Rater
    from ..schedule import open_sandbox
    from .auditor import Circumstances, audit_capture, read_capture
    from .tap import capture_path

    config, path = home.config.audit, capture_path(home.folder, start)
    is_open = (audits.c.start == start) & audits.c.due.is_not(None)
    with home.store.read() as db:
        numbers = {row.customer: row.id for row in db.execute(select(audits).where(is_open))}
    known = Circumstances(mtu=_mtu(config), tapped=(start, end))
    try:
        exhibit = read_capture(home, list(numbers), [path], known)
    except (CaptureError, FileNotFoundError) as error:
        log.warning("A capture is gone or damaged, so its audits stay as they are. %s", error)
        _give_up(home, numbers.values(), "Its capture was lost, or deleted for lack of room.")
        return
    with open_sandbox(home) as sandbox:
        for customer, number in numbers.items():
            if stop.is_set():
                return
            try:
                result = audit_capture(home, Rater(sandbox), exhibit, customer)
            except StoreError:
                raise
            except Exception:  # customers write the evidence, and none may stop the daemon with it
                log.exception("Audit %d of %s failed", number, customer)
                _give_up(home, [number], "It could not be judged. The daemon's log says why.")
                continue
            due = _next_look(config, result)
            with home.store.write() as db:
                records.store_verdict(db, number, result, due)
            if due is None:
                level = logging.WARNING if result.verdict in ACCUSATIONS else logging.INFO
                log.log(level, "Audit %d of %s: %s", number, customer, result.verdict)
    with home.store.read() as db:
        needs_it = audits.c.due.is_not(None) | audits.c.verdict.in_(ACCUSATIONS)
        if db.scalar(select(audits.c.id).where(audits.c.start == start, needs_it).limit(1)) is None:
            path.unlink(missing_ok=True)


def _give_up(home: Home, numbers: Iterable[int], why: str) -> None:
    """Close these audits. One that was judged before keeps its verdict."""
    closing = update(audits).where(audits.c.id.in_(list(numbers)))
    with home.store.write() as db:
        db.execute(closing.filter_by(verdict=None).values(verdict=INCONCLUSIVE, summary=why))
        db.execute(closing.values(due=None))


def _next_look(config: AuditConfig, result: Result) -> int | None:
    """Ever more rarely, while reports, evidence or corrections may still come."""
    age = result.judged - result.end
    if (
        not result.awaits_host
        or age > _OPEN_DEADLINES * config.deadline_seconds + config.grace_seconds
    ):
        return None
    return result.judged + min(max(age // 3, config.window_seconds // 10, 2), _MAX_RETRY_SECONDS)


def _mtu(config: AuditConfig) -> int:
    """As configured, or else the tap's, which is no smaller than that of any link it carries."""
    state = psutil.net_if_stats().get(config.interface)
    return config.mtu or min(max(state.mtu if state else 65535, 576), 65535)
