"""Storing verified reports exactly once, and keeping the totals in step with them.

The usual report, the next of its chain, is judged in memory and written with the rest of its batch.
Only an unusual one costs queries of its own.
"""

from collections import Counter
from decimal import Decimal
from operator import add
from typing import Any

from sqlalchemy import Connection, Executable, Row, insert, select, update

from ..protocol.contract import billing_period
from ..protocol.envelope import Signed, encode, message_digest, stored
from ..protocol.money import ZERO, difference, plain, total
from ..protocol.reports import Report, merge_spans
from ..protocol.usage import Counts
from .accounts import flag
from .chains import Chain, missing_numbers
from .store.bulk import insert_rows, select_rows
from .store.schema import (
    BILLED,
    SET_ASIDE,
    SUPERSEDED,
    reports,
    restores,
    rival_reports,
    sightings,
    totals,
)

FUTURE_SLACK_SECONDS = 600
# 8.8 Tbit/s. Billed windows never overlap, so at this rate a period's sum stays within 63 bits.
MAX_COUNT_PER_SECOND = 2**40

REPEATED, RIVAL = "repeated", "rival"
FATES = (BILLED, SUPERSEDED, SET_ASIDE, REPEATED, RIVAL)

_REPORT_COLUMNS = ("host", "number", "original", "start", "end", "received", "status", "data")
_SIGHTING_COLUMNS = ("host", "first", "last", "address")
_SUMS = (*Counts.__struct_fields__, "unrated_seconds")
_TOTAL_COLUMNS = ("host", "period_start", *_SUMS, "charge")


class Intake:
    """The reports of one transaction. Nothing is complete until `finish`."""

    def __init__(self, db: Connection, now: int) -> None:
        self._db, self._now = db, now
        self.fates: Counter[str] = Counter()
        self._unwritten: list[tuple[Any, ...]] = []
        self._sightings: dict[tuple[str, int], str] = {}
        self._added: dict[tuple[str, int], tuple[list[int], Decimal]] = {}
        self._out_of_order: dict[str, Chain] = {}

    def store(self, host: Chain, signed: Signed[Report], source: str) -> bool:
        """Returns False for a report that is kept, and flagged, but not billed."""
        report = signed.body
        if report.number <= host.number and (held := self._held(host, report.number)):
            if message_digest(held.data) == signed.digest:
                self.fates[REPEATED] += 1
                return held.status != SET_ASIDE
            self._keep_rival(host, signed)
            return False
        status = self._bill(host, report)
        self.fates[status] += 1
        original, window = report.corrects or report.number, (report.start, report.end)
        self._unwritten.append(
            (host.id, report.number, original, *window, self._now, status, signed.data)
        )
        self._extend_chain(host, signed, status)
        self._note_sighting(host, source)
        if report.lost_from is not None and report.corrects is None:
            self._note_restore(host, report.lost_from, report.number - 1)
        return status != SET_ASIDE

    def finish(self) -> None:
        self._write_reports()
        self._write_totals()
        seen = [
            (host, first, max(first, self._now), address)
            for (host, first), address in self._sightings.items()
        ]
        insert_rows(self._db, sightings, _SIGHTING_COLUMNS, seen, or_update=("last", "address"))
        for host in self._out_of_order.values():
            host.briefing.missing = missing_numbers(self._db, host.id)

    def _bill(self, host: Chain, report: Report) -> str:
        replaced = self._billed_rating(host, report)
        if objection := self._objection(host, report, replaced):
            self._flag(host, *objection)
            return SET_ASIDE
        if replaced is not None:
            if replaced.number > report.number:
                return SUPERSEDED
            self._add_to_totals(host, replaced, -1)
            old = update(reports).filter_by(host=host.id, number=replaced.number)
            self._db.execute(old.values(status=SUPERSEDED))
        self._add_to_totals(host, report, 1)
        return BILLED

    def _billed_rating(self, host: Chain, report: Report) -> Report | None:
        if report.corrects is None and report.number > host.number:
            return None
        original = report.corrects or report.number
        same = {"host": host.id, "end": report.end, "original": original, "status": BILLED}
        row = self._look_up(select(reports.c.data).filter_by(**same))
        return stored(row.data, Report).body if row else None

    def _objection(
        self, host: Chain, report: Report, replaced: Report | None
    ) -> tuple[str, str] | None:
        name = f"report {report.number}"
        if report.end > self._now + FUTURE_SLACK_SECONDS:
            return "future-report", f"{name} ends in the future"
        if _is_impossible(report):
            return "impossible-report", f"{name} counts more than any link can carry"
        if replaced is not None:
            if _usage_of(replaced) != _usage_of(report):
                return "bad-correction", f"{name} and report {replaced.number} differ in usage"
        elif report.corrects is not None and not self._overtook(host, report, report.corrects):
            return "bad-correction", f"{name} corrects nothing that was billed"
        elif report.start < host.until:
            billed = select(reports.c.number).filter_by(host=host.id, status=BILLED)
            overlapping = billed.where(reports.c.end > report.start, reports.c.start < report.end)
            if other := self._look_up(overlapping.limit(1)):
                return "overlap", f"{name} covers time that report {other.number} has billed"
        return None

    def _overtook(self, host: Chain, correction: Report, original: int) -> bool:
        """After a restore, a correction may come before its original is sent again."""
        return 0 < original < correction.number and self._held(host, original) is None

    def _keep_rival(self, host: Chain, signed: Signed[Report]) -> None:
        if self._db.scalar(select(rival_reports.c.number).filter_by(digest=signed.digest)):
            self.fates[REPEATED] += 1
            return
        self.fates[RIVAL] += 1
        number = signed.body.number
        row = {"digest": signed.digest, "host": host.id, "number": number, "data": signed.data}
        self._db.execute(insert(rival_reports).values(**row, received=self._now))
        self._flag(host, "reused-number", f"a different report came under the used number {number}")

    def _extend_chain(self, host: Chain, signed: Signed[Report], status: str) -> None:
        report = signed.body
        host.stored += 1
        if status == BILLED:
            host.until = max(host.until, report.end)
        if report.number == host.number + 1:
            self._check_link(host, report, host.digest)
        else:
            self._out_of_order[host.id] = host
        if report.number < host.number:
            if before := self._held(host, report.number - 1):
                self._check_link(host, report, message_digest(before.data))
            if after := self._held(host, report.number + 1):
                self._check_link(host, stored(after.data, Report).body, signed.digest)
            return
        if report.number > host.number + 1:
            self._flag(host, "chain-gap", f"report {report.number} came after report {host.number}")
        host.number, host.digest, host.meter = report.number, signed.digest, report.meter
        host.versions = encode({product: head.version for product, head in report.heads.items()})

    def _check_link(self, host: Chain, report: Report, digest_before: bytes) -> None:
        if report.previous != digest_before:
            detail = f"report {report.number} does not follow the one that is held before it"
            self._flag(host, "broken-chain", detail)

    def _note_sighting(self, host: Chain, address: str) -> None:
        since = host.last_address_since
        if since is None or (address != host.last_address and since < self._now):
            since = self._now
        host.last_address, host.last_address_since = address, since
        self._sightings[host.id, since] = address

    def _note_restore(self, host: Chain, first: int, last: int) -> None:
        if first <= last:
            self._db.execute(insert(restores).values(host=host.id, first=first, last=last))
            detail = f"it says that a restore lost the evidence for reports {first} to {last}"
            self._flag(host, "restored", detail)

    def _add_to_totals(self, host: Chain, report: Report, sign: int) -> None:
        for part in report.parts:
            key = host.id, billing_period(part.start, *host.briefing.calendar).start
            sums, charge = self._added.get(key) or ([0] * len(_SUMS), ZERO)
            for line in part.lines.values():
                for place, count in enumerate(line.counts.as_tuple()):
                    sums[place] += sign * count
                charge = (
                    total((charge, line.charge)) if sign > 0 else difference(charge, line.charge)
                )
            unrated = merge_spans(span for line in part.lines.values() for span in line.unrated)
            sums[-1] += sign * sum(max(0, end - start) for start, end in unrated)
            self._added[key] = sums, charge

    def _write_totals(self) -> None:
        if not (added := self._added):
            return
        ids, oldest = {host for host, _ in added}, min(start for _, start in added)
        held = select_rows(self._db, totals, _TOTAL_COLUMNS, ids, since=oldest)
        for host, start, *held_sums, held_charge in held:
            if (key := (host, start)) in added:
                sums, charge = added[key]
                added[key] = list(map(add, sums, held_sums)), total((charge, Decimal(held_charge)))
        rows = [(*key, *sums, plain(charge)) for key, (sums, charge) in added.items()]
        insert_rows(self._db, totals, _TOTAL_COLUMNS, rows, or_update=_TOTAL_COLUMNS[2:])

    def _write_reports(self) -> None:
        insert_rows(self._db, reports, _REPORT_COLUMNS, self._unwritten)
        self._unwritten = []

    def _held(self, host: Chain, number: int) -> Row | None:
        return self._look_up(select(reports).filter_by(host=host.id, number=number))

    def _look_up(self, query: Executable) -> Row | None:
        """Ask about reports, those of this transaction included."""
        self._write_reports()
        return self._db.execute(query).first()

    def _flag(self, host: Chain, kind: str, detail: str) -> None:
        flag(self._db, self._now, host.customer, host.id, kind, detail)


def _is_impossible(report: Report) -> bool:
    return any(
        sum(max(line.counts.as_tuple()) for line in part.lines.values())
        > MAX_COUNT_PER_SECOND * (part.end - part.start)
        for part in report.parts
    )


def _usage_of(report: Report) -> object:
    counts = [
        (
            part.start,
            part.end,
            {name: (each.counts, each.lost) for name, each in part.lines.items()},
        )
        for part in report.parts
    ]
    return report.start, report.usage_hash, counts
