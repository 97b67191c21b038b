"""The agent's tables. All writes join one transaction, which the daemon commits now and then.

Usage, the meter's bookmark and the reports made from them therefore last or vanish together.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from msgspec import Struct

from ..protocol.envelope import Kind, encode
from ..protocol.evidence import Carries, PackedBlock
from ..protocol.receiver import Keepsake
from ..protocol.reports import Part
from ..protocol.units import LAST_SECOND
from ..protocol.usage import PART_SECONDS, Counts
from .ledger_file import LedgerFile

LEDGER_FILE = "ledger.sqlite"
LEDGER_FORMAT = 1
MAX_NOTICES = 1000
_REPORTS_PER_KEPT_RECEIPT = 12

# An entry's `report` is the number of the report that covers it, or one of these.
UNREPORTED = 0
REPORTED_BEFORE = -1  # by this host before it was restored from a backup

_SCHEMA = """
CREATE TABLE settings (name TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE messages (
    kind INTEGER, product TEXT, number INTEGER, data BLOB NOT NULL,
    PRIMARY KEY (kind, product, number)
) WITHOUT ROWID;
CREATE TABLE bundles (digest BLOB PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE entries (
    start INTEGER PRIMARY KEY, report INTEGER NOT NULL,
    unrated INTEGER NOT NULL, entry BLOB NOT NULL
);
CREATE INDEX unrated ON entries (start) WHERE unrated;
CREATE INDEX unreported ON entries (start) WHERE report = 0;
CREATE TABLE evidence (start INTEGER PRIMARY KEY, after BLOB NOT NULL, counts BLOB NOT NULL);
CREATE TABLE slots (start INTEGER PRIMARY KEY, needed INTEGER NOT NULL, slots BLOB NOT NULL);
CREATE TABLE reports (
    number INTEGER PRIMARY KEY, original INTEGER NOT NULL, end INTEGER NOT NULL,
    stale INTEGER NOT NULL DEFAULT 0, data BLOB NOT NULL, receipt BLOB
);
CREATE INDEX ratings ON reports (original);
CREATE INDEX stale ON reports (number) WHERE stale;
CREATE TABLE notices (id INTEGER PRIMARY KEY, notice BLOB NOT NULL);
"""

_ANNOUNCEMENTS = f"kind = {Kind.ANNOUNCEMENT:d} AND product = ?"

T = TypeVar("T")


class Entry(Struct, frozen=True, array_like=True):
    """One block's totals. These are kept for ever; its evidence only for a while."""

    part: Part
    contract: int  # the version that the meter followed
    meter: str
    free: dict[str, Counts]


class Row(NamedTuple):
    entry: Entry
    report: int


class Notice(Struct, frozen=True):
    """Something that the customer should be able to see later."""

    time: int
    kind: str
    text: str
    details: dict[str, Any] = {}


class Ledger(LedgerFile):
    def __init__(self, path: Path, *, create: bool = False, write: bool = True) -> None:
        super().__init__(path, LEDGER_FORMAT, _SCHEMA if create else None, write)

    # Settings: small values by name.

    def get(self, name: str, shape: type[T]) -> T | None:
        data = self._one("SELECT value FROM settings WHERE name = ?", name)
        return None if data is None else self._decode(data, shape)

    def put(self, name: str, value: object) -> None:
        self._do("REPLACE INTO settings VALUES (?, ?)", name, encode(value))

    # What the provider signed.

    def keep(self, message: Keepsake) -> None:
        row = (message.kind, message.product, message.number, message.data)
        self._do("REPLACE INTO messages VALUES (?, ?, ?, ?)", *row)

    def forget(self, kind: Kind, product: str, number: int) -> None:
        self._do(
            "DELETE FROM messages WHERE (kind, product, number) = (?, ?, ?)", kind, product, number
        )

    def messages(self, *kinds: Kind) -> Iterator[bytes]:
        """All of them, unless kinds are named, in the order of kind, product and number."""
        which = f"WHERE kind IN ({_numbers(kinds)})" if kinds else ""
        rows = self._db.execute(f"SELECT data FROM messages {which} ORDER BY kind, product, number")
        return (row[0] for row in rows)

    def announcements(self, product: str, first: int, also: Iterable[int]) -> Iterator[bytes]:
        query = (
            f"SELECT data FROM messages WHERE {_ANNOUNCEMENTS} AND {_kept(also)} ORDER BY number"
        )
        return (row[0] for row in self._db.execute(query, (product, first)))

    def forget_announcements(self, product: str, first: int, also: Iterable[int]) -> None:
        """Delete all but those that `announcements` would give."""
        self._do(
            f"DELETE FROM messages WHERE {_ANNOUNCEMENTS} AND NOT {_kept(also)}", product, first
        )

    def add_bundle(self, digest: bytes, data: bytes) -> None:
        self._do("REPLACE INTO bundles VALUES (?, ?)", digest, data)

    def bundle(self, digest: bytes) -> bytes | None:
        return self._one("SELECT data FROM bundles WHERE digest = ?", digest)

    def bundle_digests(self) -> list[bytes]:
        return self._all("SELECT digest FROM bundles")

    # Usage.

    def write_block(
        self, entry: Entry, packed: PackedBlock, after: Carries, slots_needed: bool
    ) -> None:
        """Add a block, or write it again: grown, or rated anew."""
        start = entry.part.start
        self._do(
            "INSERT INTO entries VALUES (?1, 0, ?2, ?3) "
            "ON CONFLICT (start) DO UPDATE SET unrated = ?2, entry = ?3",
            start,
            any(line.unrated for line in entry.part.lines.values()),
            encode(entry),
        )
        self._do("REPLACE INTO evidence VALUES (?, ?, ?)", start, encode(after), packed.counts)
        if packed.slots is not None:
            self._do("REPLACE INTO slots VALUES (?, ?, ?)", start, slots_needed, packed.slots)

    def rows(self, start: int = 0, end: int = LAST_SECOND, limit: int = -1) -> list[Row]:
        """The entries that begin in this time, in order."""
        return self._rows("start >= ? AND start < ?", start, end, limit)

    def unreported(self, limit: int) -> list[Row]:
        return self._rows("report = 0", limit)

    def _rows(self, condition: str, *values: int) -> list[Row]:
        query = f"SELECT entry, report FROM entries WHERE {condition} ORDER BY start LIMIT ?"
        return [
            Row(self._decode(data, Entry), report)
            for data, report in self._db.execute(query, values)
        ]

    def first_evidence_from(self, second: int) -> int | None:
        """The start of the block that holds `second`, or of the oldest that can be rated again."""
        oldest = self._one("SELECT min(start) FROM evidence WHERE counts != x''")
        holding = self._one("SELECT max(start) FROM entries WHERE start <= ?", second)
        return None if oldest is None else max(oldest, holding or 0)

    def first_unrated(self, second: int) -> int | None:
        """The start of the first block with unrated seconds that may reach past `second`."""
        query = "SELECT min(start) FROM entries WHERE unrated AND start > ?"
        return self._one(query, second - PART_SECONDS)

    def packed(self, start: int) -> PackedBlock | None:
        query = "SELECT counts, slots FROM evidence LEFT JOIN slots USING (start) WHERE start = ?"
        row = self._db.execute(query, (start,)).fetchone()
        return PackedBlock(*row) if row and row[0] else None

    def carries_before(self, second: int) -> Carries:
        """What the last block that began before `second` left behind."""
        data = self._one("SELECT after FROM evidence WHERE start < ? ORDER BY start DESC", second)
        return self._decode(data, Carries) if data else {}

    def assign(self, starts: Iterable[int], report: int) -> None:
        for start in starts:
            self._do("UPDATE entries SET report = ? WHERE start = ?", report, start)

    def delete_blocks(self, start: int) -> None:
        for table in ("entries", "evidence", "slots"):
            self._do(f"DELETE FROM {table} WHERE start >= ?", start)

    def drop_unneeded_slots(self, start: int, end: int) -> None:
        self._do("DELETE FROM slots WHERE start >= ? AND start < ? AND NOT needed", start, end)

    def expire(self, before: int, acknowledged: int) -> None:
        """Drop old evidence and reports, but none that the provider has yet to acknowledge."""
        waiting = self._one("SELECT min(original) FROM reports WHERE number > ?", acknowledged)
        last = self._db.execute(
            "SELECT max(original), max(end) FROM reports WHERE end <= ? AND original < ?",
            (before, waiting or acknowledged + 1),
        ).fetchone()
        if last[0] is None:
            return
        self._do("DELETE FROM reports WHERE original <= ?", last[0])
        self._do("DELETE FROM slots WHERE start < ?", last[1])
        # The newest expired block stays as a stub, for the state that it left to the next.
        stub = self._one("SELECT max(start) FROM evidence WHERE start < ?", last[1])
        self._do("DELETE FROM evidence WHERE start < ?", stub)
        self._do("UPDATE evidence SET counts = x'' WHERE start = ?", stub)

    # Reports.

    def add_report(self, number: int, original: int, end: int, data: bytes) -> None:
        self._do("INSERT INTO reports VALUES (?, ?, ?, 0, ?, NULL)", number, original, end, data)

    def reports(self, first: int, last: int, limit: int = -1) -> list[bytes]:
        query = "SELECT data FROM reports WHERE number BETWEEN ? AND ? ORDER BY number LIMIT ?"
        return self._all(query, first, last, limit)

    def newest_rating(self, original: int) -> bytes | None:
        """The report with this number, or the last correction of it."""
        return self._one(
            "SELECT data FROM reports WHERE original = ? ORDER BY number DESC", original
        )

    def has_correction_after(self, number: int) -> bool:
        return bool(
            self._one("SELECT 1 FROM reports WHERE number > ? AND original < number", number)
        )

    def mark_stale(self, original: int, stale: bool = True) -> None:
        self._do("UPDATE reports SET stale = ? WHERE number = ?", stale, original)

    def stale_reports(self, limit: int) -> list[int]:
        return self._all("SELECT number FROM reports WHERE stale ORDER BY number LIMIT ?", limit)

    def add_receipt(self, number: int, receipt: bytes) -> None:
        """A receipt covers, through the chain, all reports before its own. So few are kept."""
        if number % _REPORTS_PER_KEPT_RECEIPT != 1 and self.reports(number, number):
            self._do("UPDATE reports SET receipt = NULL WHERE number = ?", number - 1)
        self._do(
            "UPDATE reports SET receipt = ? WHERE number = ? AND receipt IS NULL", receipt, number
        )

    def receipts(self) -> list[bytes]:
        return self._all("SELECT receipt FROM reports WHERE receipt IS NOT NULL ORDER BY number")

    def void_reports(self, first: int) -> None:
        """Forget reports from this number on. What they covered is to be reported afresh."""
        corrected = "SELECT original FROM reports WHERE number >= ?1"
        self._do(f"UPDATE reports SET stale = 1 WHERE number IN ({corrected})", first)
        self._do("DELETE FROM reports WHERE number >= ?", first)
        self._do("UPDATE entries SET report = 0 WHERE report >= ?", first)

    # Notices.

    def add_notice(self, notice: Notice) -> None:
        self._do("INSERT INTO notices (notice) VALUES (?)", encode(notice))
        self._do("DELETE FROM notices WHERE id <= last_insert_rowid() - ?", MAX_NOTICES)

    def notices(self, limit: int) -> list[Notice]:
        """Newest first."""
        rows = self._all("SELECT notice FROM notices ORDER BY id DESC LIMIT ?", limit)
        return [self._decode(data, Notice) for data in rows]


def _numbers(numbers: Iterable[int]) -> str:
    return ", ".join(f"{number:d}" for number in numbers)


def _kept(also: Iterable[int]) -> str:
    return f"(number >= ? OR number IN ({_numbers(also)}))"
