"""Who is audited in each window: unforeseeable, but checkable afterwards with the day's key."""

import hmac
import os
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

from sqlalchemy import Connection, delete, insert, or_, select, update

from ...protocol.errors import TollcastError
from ...protocol.keys import sha256
from ...protocol.money import plain
from ..accounts import billed_reports, contracts_of, hosts_of, known_customer
from ..home import Home
from ..store.schema import hosts, identity
from .config import DAY, AuditConfig
from .tables import audit_orders, audit_secret, audit_windows, audits

SAMPLED, BOOSTED, ADDED = "sampled", "boosted", "added"
BOOST_SECONDS = 3600  # after a gap

_SECRET_BYTES = 32


def day_key(home: Home, second: int) -> bytes:
    """The key for that UTC day. Revealing it gives away no other day's."""
    with home.store.read() as db:
        secret = db.scalar(select(audit_secret.c.secret))
    if secret is None:
        with home.store.write() as db:
            db.execute(select(identity.c.provider).with_for_update())
            if (secret := db.scalar(select(audit_secret.c.secret))) is None:
                secret = os.urandom(_SECRET_BYTES)
                db.execute(insert(audit_secret).values(id=1, secret=secret))
    return hmac.digest(secret, f"tollcast audit day {second // DAY}".encode(), "sha256")


def ticket(key: bytes, start: int, customer: str) -> int:
    """Evenly spread below 2**64. A customer is in the sample if it is below that share of them."""
    return int.from_bytes(hmac.digest(key, f"{start} {customer}".encode(), "sha256")[:8])


def draw(home: Home, config: AuditConfig, start: int) -> dict[str, str]:
    """The customers for the window that begins then, and why each is among them."""
    key, now = day_key(home, start), home.now()
    usual, boosted = _bounds(config.rate, config.boost)
    with home.store.read() as db:
        chosen = dict.fromkeys(db.scalars(select(audit_orders.c.customer)), ADDED)
        for name in _enrolled(db, now):
            if (number := ticket(key, start, name)) < boosted and _is_billed(db, name, start):
                if number < usual:
                    chosen[name] = SAMPLED
                elif _has_lapsed(db, name, now):
                    chosen[name] = BOOSTED
    return chosen


def note_window(db: Connection, config: AuditConfig, start: int, chosen: dict[str, str]) -> None:
    end = start + config.window_seconds
    terms = {"rate": plain(config.rate), "boost": plain(config.boost)}
    db.execute(insert(audit_windows).values(start=start, end=end, **terms))
    orders = audit_orders.c
    for name in set(db.scalars(select(orders.customer))) & set(chosen):
        db.execute(update(audit_orders).filter_by(customer=name).values(windows=orders.windows - 1))
    db.execute(delete(audit_orders).where(orders.windows <= 0))


def was_drawn(db: Connection, start: int, end: int) -> bool:
    """Even in part, as after a change of `audit.window`: an audit belongs to one window only."""
    earlier = select(audit_windows.c.end).where(audit_windows.c.start < end)
    return (db.scalar(earlier.order_by(audit_windows.c.start.desc()).limit(1)) or 0) > start


def add_customer(home: Home, customer: str, windows: int) -> str:
    """Put a customer into the next so many windows; 0 takes it out. Returns its stored name."""
    with home.store.write() as db:
        customer = known_customer(db, customer)
        db.execute(delete(audit_orders).filter_by(customer=customer))
        if windows:
            db.execute(insert(audit_orders).values(customer=customer, windows=windows))
    return customer


def check_day(home: Home, second: int) -> dict[str, Any]:
    """Draw a UTC day's sample again, and compare it with the audits that were made.

    Until the day is over this gives only the commitment to its key.
    """
    first, key = second // DAY * DAY, day_key(home, second)
    if first < home.now() - home.config.audit.keep_seconds:
        raise TollcastError("That day's audits are older than audit.keep, and have been deleted.")
    day = datetime.fromtimestamp(first, UTC).date().isoformat()
    result = {"day": day, "commitment": sha256(key).hex(), "key": None, "windows": [], "faults": []}
    with home.store.read() as db:
        starts = audit_windows.c.start.between(first, first + DAY - 1)
        windows = db.execute(select(audit_windows).where(starts).order_by("start")).all()
        if home.now() < max([first + DAY, *(each.end for each in windows)]):
            return result
        for window in windows:
            usual, boosted = _bounds(Decimal(window.rate), Decimal(window.boost))
            made = select(audits.c.customer, audits.c.reason).where(
                audits.c.start.between(window.start, window.end - 1),
                audits.c.reason.in_([SAMPLED, BOOSTED, ADDED]),
            )
            audited = {row.customer: row.reason for row in db.execute(made)}
            faults = [
                (name, "was drawn, but not audited")
                for name in _enrolled(db, window.start, window.end)
                if ticket(key, window.start, name) < usual
                and name not in audited
                and _is_billed(db, name, window.start)
            ] + [
                (name, f"is recorded as {reason}, but was not drawn")
                for name, reason in audited.items()
                if reason != ADDED
                and ticket(key, window.start, name) >= (usual if reason == SAMPLED else boosted)
            ]
            result["windows"].append({**window._asdict(), "customers": audited})
            result["faults"] += [
                {"start": window.start, "customer": n, "text": t} for n, t in faults
            ]
    return result | {"key": key.hex()}


def _bounds(rate: Decimal, boost: Decimal) -> tuple[int, int]:
    return int(rate * 2**64), int(rate * boost * 2**64)


def _enrolled(db: Connection, since: int, until: int | None = None) -> list[str]:
    """The customers with a host that was enrolled at one time, and still is at another."""
    is_valid = or_(hosts.c.revoked.is_(None), hosts.c.revoked > (until or since))
    query = select(hosts.c.customer).where(hosts.c.enrolled < since, is_valid)
    return list(db.scalars(query.distinct()))


def _is_billed(db: Connection, customer: str, second: int) -> bool:
    end = contracts_of(db, customer)[-1].end
    return end is None or second < end


def _has_lapsed(db: Connection, customer: str, now: int) -> bool:
    """Whether a host is silent, or lately reported a gap or recovered traffic."""
    silent_before = now - 3 * contracts_of(db, customer)[-1].report_seconds - 15
    for host in hosts_of(db, customer):
        if host.revoked is None:
            recent = [each.body for each in billed_reports(db, host.id, now - BOOST_SECONDS, now)]
            stopped = any(r.gaps or any(part.recovered for part in r.parts) for r in recent)
            if stopped or max(host.until, host.enrolled) < silent_before:
                return True
    return False
