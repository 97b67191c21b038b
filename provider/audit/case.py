"""All that the store holds about one customer over some time, read once and then judged."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from sqlalchemy import Connection, Row, func, select

from ...protocol.account import Account
from ...protocol.announcements import Announcement
from ...protocol.contract import Contract, Grant
from ...protocol.envelope import Signed, stored
from ...protocol.evidence import Evidence
from ...protocol.history import BACKDATE_SLACK_SECONDS
from ...protocol.reports import Report
from ...protocol.schedule import Pricing
from ...tariffs.bundle import Bundle
from .. import schedule
from ..accounts import hosts_of, signed_contracts, signed_grants
from ..home import Home
from ..store.schema import BILLED, SUPERSEDED, evidence, reports, restores, rival_reports
from .config import AuditConfig
from .tables import audit_checkpoints


@dataclass(frozen=True)
class Filed:
    """One window of a host: the rating that is billed, and what stands behind it."""

    report: Report
    original: int
    received: int
    earlier_states: frozenset[bytes]  # the state hashes of ratings that it corrected
    evidence: Evidence | None
    asked: int | None  # when a receipt first asked for the evidence
    answered: int | None


@dataclass(frozen=True)
class HostFile:
    id: str
    enrolled: int
    revoked: int | None
    until: int  # how far it has reported
    lacks_reports: bool  # which it will send again
    grants: list[Grant]
    previous: Filed | None  # the window before `filed`, unless that begins with the host's first
    filed: list[Filed]
    is_anchored: bool  # whether `filed` starts from a state that is known to be true
    chain: list[Signed[Report]]  # whatever it signed about this time, by number
    rivals: list[Report]
    contacts: list[int]  # when it delivered reports, and so was given receipts
    lost: list[range]  # the reports whose evidence it says that a restore has cost it

    def has_lost(self, filed: Filed) -> bool:
        return any(filed.original in run for run in self.lost)

    def contact_after(self, second: int) -> int | None:
        """When it first got a receipt that surely knew all that was issued up to this second."""
        index = bisect_right(self.contacts, second + BACKDATE_SLACK_SECONDS)
        return self.contacts[index] if index < len(self.contacts) else None

    def has_had_time(self, second: int, grace_seconds: int) -> bool:
        """Whether it was told of something issued then, and still reported well afterwards."""
        told = self.contact_after(second)
        return told is not None and self.contacts[-1] >= told + grace_seconds


@dataclass(frozen=True)
class Case:
    customer: str
    start: int
    end: int
    now: int
    config: AuditConfig
    signed_contracts: list[Signed[Contract]]
    announcements: dict[str, list[Announcement]]
    revoked_epochs: set[int]
    hosts: list[HostFile]

    @cached_property
    def contracts(self) -> list[Contract]:
        return [each.body for each in self.signed_contracts]

    def followed_by(self, report: Report) -> Contract | None:
        return next((c.body for c in self.signed_contracts if c.digest == report.contract), None)

    def pricings(self, grants: list[Grant]) -> dict[str, Pricing]:
        return {
            product: Pricing(product, self.contracts, changes, grants)
            for product, changes in self.announcements.items()
        }


def gather(home: Home, db: Connection, customer: str, start: int, end: int) -> Case:
    """Where a tariff has a memory, a host's file reaches back to its last audited state."""
    contracts, config = signed_contracts(db, customer), home.config.audit
    firsts = Account(tuple(contracts)).first_versions
    announcements = {p: schedule.history(home, db, p, first) for p, first in firsts.items()}
    bundles = {a.bundle for changes in announcements.values() for a in changes if a.effective < end}
    hosts = []
    for row in hosts_of(db, customer):
        file = _host_file(db, row, start, end)
        if file.filed and not file.is_anchored and _remembers(db, file, bundles):
            limit = start - config.replay_seconds
            file = _host_file(db, row, _last_checkpoint(db, row.id, limit, start), end)
        hosts.append(file)
    revoked = home.keyring(db).revoked
    return Case(customer, start, end, home.now(), config, contracts, announcements, revoked, hosts)


def _remembers(db: Connection, file: HostFile, bundles: set[bytes]) -> bool:
    """Whether earlier seconds can bear on these charges. If not, older evidence proves nothing."""
    shown = (each.evidence for each in file.filed if each.evidence)
    if any(c.state for each in shown for c in (*each.before.values(), *each.after.values())):
        return True
    packed = (schedule.bundle_data(db, digest) for digest in bundles)
    sources = (text for data in packed if data for text in Bundle.unpack(data).files.values())
    return any("period_bytes" in text for text in sources)


def _last_checkpoint(db: Connection, host: str, limit: int, start: int) -> int:
    marks = audit_checkpoints.c
    query = select(marks.until).where(marks.host == host, marks.until.between(limit, start))
    for until in db.scalars(query.order_by(marks.until.desc())).all():
        billed = select(reports.c.data).filter_by(host=host, end=until, status=BILLED)
        if (data := db.scalar(billed)) and _is_checkpoint(db, host, stored(data, Report).body):
            return until
    return limit


def _is_checkpoint(db: Connection, host: str, report: Report) -> bool:
    same = {"host": host, "until": report.end, "state_hash": report.state_hash}
    return db.scalar(select(audit_checkpoints.c.until).filter_by(**same)) is not None


def _host_file(db: Connection, host: Row, start: int, end: int) -> HostFile:
    own = reports.c.host == host.id
    latest = select(func.max(reports.c.end)).where(own, reports.c.status == BILLED)
    previous_end = db.scalar(latest.where(reports.c.end <= start))
    first_end = start + 1 if previous_end is None else previous_end
    query = select(reports).where(own, reports.c.end >= first_end, reports.c.start < end)
    rows = db.execute(query.order_by(reports.c.number)).all()
    chain = [stored(row.data, Report) for row in rows]
    filed = _file(db, host.id, rows, chain)
    previous = filed.pop(0) if previous_end is not None and filed else None
    since = rows[0].start if rows else start
    received = select(reports.c.received).where(own, reports.c.received >= since).distinct()
    rivals = (
        stored(data, Report).body
        for data in db.scalars(select(rival_reports.c.data).filter_by(host=host.id))
    )
    numbers = {row.number for row in rows}
    return HostFile(
        host.id,
        host.enrolled,
        host.revoked,
        host.until,
        host.stored < host.number,
        [each.body for each in signed_grants(db, host.id)],
        previous,
        filed,
        _is_checkpoint(db, host.id, previous.report) if previous else 1 in numbers,
        chain,
        [each for each in rivals if each.number in numbers or start < each.end <= end],
        sorted(db.scalars(received.where(reports.c.end >= first_end))),
        [range(r.first, r.last + 1) for r in db.execute(select(restores).filter_by(host=host.id))],
    )


def _file(
    db: Connection, host: str, rows: Sequence[Row], chain: list[Signed[Report]]
) -> list[Filed]:
    if not rows:
        return []
    originals = [row.original for row in rows]
    asked = select(evidence).filter_by(host=host)
    asked = asked.where(evidence.c.report.between(min(originals), max(originals)))
    requests = {row.report: row for row in db.execute(asked)}
    earlier: defaultdict[int, set[bytes]] = defaultdict(set)
    for row, signed in zip(rows, chain, strict=True):
        if row.status == SUPERSEDED:
            earlier[row.original].add(signed.body.state_hash)
    filed = []
    for row, signed in zip(rows, chain, strict=True):
        if row.status == BILLED:
            request = requests.get(row.original)
            filed.append(
                Filed(
                    signed.body,
                    row.original,
                    row.received,
                    frozenset(earlier[row.original]),
                    stored(request.data, Evidence).body if request and request.data else None,
                    request.asked if request else None,
                    request.received if request else None,
                )
            )
    return sorted(filed, key=lambda each: each.report.end)
