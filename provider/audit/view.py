"""The provider's side of a comparison: whose packets to look for, and what a capture shows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, select

from ...meter.capture.scan import Columns, Scan
from ...meter.fold import products_by_class
from ...meter.plan import Plan
from ...protocol.contract import LOCAL_ZONE, OTHER_ZONE, OWN_ZONE, Contract, Prefix, contract_at
from ...protocol.reports import merge_spans
from ...protocol.units import LAST_SECOND
from ...protocol.usage import SLOTS_PER_SECOND
from ..accounts import contracts_of
from ..store.schema import hosts, sightings
from .claims import BYTES_OUT, CE_IN, Claims, Floats, Mask
from .config import DAY

MAX_SIGHTINGS = 500  # of one customer, newest first

Span = tuple[float, float]


@dataclass(frozen=True)
class Lookout:
    """One plan, and the times at which the packets that it counts are the customer's."""

    name: str
    contract: Contract
    plan: Plan
    spans: Sequence[tuple[int, int]]


def lookouts_for(db: Connection, customer: str) -> list[Lookout]:
    """Addresses come from the contract, or else from where reports came from, while they did."""
    contracts = contracts_of(db, customer)
    starts = sorted({each.start for each in contracts})
    held: defaultdict[tuple[int, str | None], list[tuple[int, int]]] = defaultdict(list)
    seen = []
    if not all(each.addresses for each in contracts):
        query = select(sightings).join(hosts).where(hosts.c.customer == customer)
        seen = db.execute(query.order_by(sightings.c.last.desc()).limit(MAX_SIGHTINGS)).all()
    for start, end in zip(starts, [*starts[1:], LAST_SECOND], strict=True):
        contract = contract_at(contracts, start)
        if contract.addresses:
            held[contract.version, None].append((start, end))
            continue
        for row in seen:
            if (first := max(start, row.first)) < (last := min(end, row.last + 1)):
                held[contract.version, row.address].append((first, last))
    versions = {each.version: each for each in contracts}
    return [
        Lookout(
            f"{customer}\n{version}\n{address}",
            versions[version],
            Plan.of_contract(versions[version], None if address is None else [address]),
            merge_spans(spans),
        )
        for (version, address), spans in held.items()
    ]


def prefixes_now(db: Connection, customer: str, now: int) -> set[Prefix]:
    """What a tap must capture from now on. An address that was seen lately may be seen again."""
    lookouts = lookouts_for(db, customer)
    return {p for each in lookouts if each.spans[-1][1] > now - DAY for p in each.plan.addresses}


def shares_address(db: Connection, customer: str, start: int, end: int) -> bool:
    """Whether another customer reported from one of its addresses meanwhile, as behind a NAT."""
    meanwhile = select(sightings.c.address).join(hosts)
    meanwhile = meanwhile.where(sightings.c.first < end, sightings.c.last >= start)
    own = db.scalars(meanwhile.where(hosts.c.customer == customer)).all()
    others = meanwhile.where(hosts.c.customer != customer, sightings.c.address.in_(own))
    return db.scalar(others.limit(1)) is not None


@dataclass
class Capture:
    """A scanned capture, and what the operator or the tap knows about it besides."""

    scan: Scan
    spans: list[Span]  # during which it ran
    dropped: int | None  # None if nobody knows
    shift: int = 0  # seconds to add to the times of its packets
    knows_mtu: bool = False  # or else merged frames were split by a guess
    is_tap: bool = False  # made by the daemon, so its clock is right and its silence is real

    def shows(self, lookout: Lookout) -> bool:
        return bool(self.held_by(lookout, self.scan.samples.columns(lookout.name)).any())

    def held_by(self, lookout: Lookout, columns: Columns) -> Mask:
        """Which samples fall into the audited time, while their address was the customer's."""
        slots = columns.slot + self.shift * SLOTS_PER_SECOND
        edges = np.array(lookout.spans).ravel() * SLOTS_PER_SECOND
        first, last = (self.spans[0][0], self.spans[-1][1]) if self.spans else (0, 0)
        is_audited = (slots + 1 > first * SLOTS_PER_SECOND) & (slots <= last * SLOTS_PER_SECOND)
        return is_audited & (np.searchsorted(edges, slots, side="right") % 2 == 1)


class Tally(NamedTuple):
    """Running totals of the five counts: `sums[i]` is all that came before `slots[i]`."""

    slots: NDArray[np.int64]
    sums: Floats

    def before(self, seconds: Floats) -> Floats:
        return self.sums[np.searchsorted(self.slots, np.rint(seconds * SLOTS_PER_SECOND))]


class _Rows(NamedTuple):
    slots: NDArray[np.int64]
    cells: NDArray[np.int64]
    counts: Floats


_USUAL_HEADER_BYTES = 52  # IPv4, and TCP with timestamps
_FREE, _OWN = -1, -2  # in place of a cell


class View:
    """One customer's traffic in a capture, in the cells of its claims and on their time axis.

    A merged frame stands for a range of wire packets: at least the one frame, by estimate those
    of the link's MTU, and at most those of the smallest usual segments.
    """

    def __init__(self, capture: Capture, lookouts: Sequence[Lookout], claims: Claims) -> None:
        self._claims, self._capture, scan = claims, capture, capture.scan
        self._split, self._added, self._surplus, self._bare = (
            _join([self._rows(samples.columns(each.name), each) for each in lookouts])
            for samples in (scan.samples, scan.estimated, scan.surplus, scan.bare_marked)
        )
        self.appears = bool(len(self._split.slots))
        self.is_merged = bool(len(self._added.slots))
        self.is_whole = capture.dropped == 0
        self.may_repeat = sum(scan.undecided.get(each.name, 0) for each in lookouts)
        self._charge_own_traffic_past_cap(lookouts)
        held = merge_spans(span for each in lookouts for span in each.spans)
        self.spans: list[Span] = [
            (max(a, c) - claims.start, min(b, d) - claims.start)
            for a, b in capture.spans
            for c, d in held
            if max(a, c) <= min(b, d)
        ]
        self._tallies: dict[object, Tally] = {}

    def take_back_outbound(self, slots: int) -> None:
        """Date the outbound packets this much earlier."""
        for rows in (self._split, self._added, self._surplus):
            rows.slots[rows.counts[:, BYTES_OUT] > 0] -= slots
        self.spans = [
            (start, max(start, end - slots / SLOTS_PER_SECOND)) for start, end in self.spans
        ]
        self._tallies.clear()

    def lower(self, cell: int | None, split: Sequence[bool]) -> Tally:
        """`split` says for which of the five counts merged frames are split by the MTU."""
        if (key := (cell, *split)) not in self._tallies:
            undone = self._added._replace(
                counts=self._added.counts * -np.logical_not(split).astype(float)
            )
            self._tallies[key] = _tally([self._split, undone], cell)
        return self._tallies[key]

    def estimate(self, cell: int | None) -> Tally:
        return self.lower(cell, (True,) * 5)

    def bare_marks(self, cell: int | None, start: float, end: float) -> float:
        """How many marks in that time were on packets without payload."""
        before, after = _tally([self._bare], cell).before(np.array([start, end]))[:, CE_IN]
        return after - before

    @cached_property
    def upper(self) -> Tally:
        """Of all cells, and with Tollcast's own traffic, whose cap may have been reached."""
        both = [self._split, self._surplus]
        return _tally([r._replace(cells=np.where(r.cells == _OWN, 0, r.cells)) for r in both], None)

    @cached_property
    def header_bytes(self) -> float:
        """The shortest headers that the segments of any merged frame repeat."""
        counts = np.vstack([self._added.counts, self._surplus.counts])
        packets, size = counts[:, :2].sum(axis=1), counts[:, 2:CE_IN].sum(axis=1)
        ratios = size[packets > 0] / packets[packets > 0]
        return float(ratios.min()) if len(ratios) else _USUAL_HEADER_BYTES

    def within(self, offset: float, margin: float = 0) -> Mask:
        """The host's seconds through which the capture ran, and for `margin` on both sides."""
        begins = np.arange(self._claims.seconds) + offset
        mask = np.zeros(len(begins), bool)
        for start, end in self.spans:
            mask |= (begins - margin >= start - 0.1) & (begins + 1 + margin <= end + 0.1)
        return mask

    def _rows(self, columns: Columns, lookout: Lookout) -> _Rows:
        claims, kept = self._claims, self._capture.held_by(lookout, columns)
        slots = (
            columns.slot.astype(np.int64) + (self._capture.shift - claims.start) * SLOTS_PER_SECOND
        )
        free = {LOCAL_ZONE: _FREE, OWN_ZONE: _OWN}
        products = products_by_class(lookout.contract)
        cells_of = {
            product: [
                free.get(
                    zone, claims.places.get((product, zone), claims.places[product, OTHER_ZONE])
                )
                for zone in columns.zone_names
            ]
            for product in set(products)
        }
        cells = np.array([cells_of[each] for each in products], np.int64)[
            columns.dscp, columns.zone
        ]
        out = columns.outbound.astype(bool)
        both = [(each * ~out, each * out) for each in (columns.packets, columns.bytes)]
        counts = np.column_stack([*both[0], *both[1], columns.ce * ~out]).astype(np.float64)
        return _Rows(slots[kept], cells[kept], counts[kept])

    def _charge_own_traffic_past_cap(self, lookouts: Sequence[Lookout]) -> None:
        """Past its daily cap, traffic with the provider's own ports is charged like any other."""
        rows, start = self._split, self._claims.start
        own = np.flatnonzero(rows.cells == _OWN)
        own = own[np.argsort(rows.slots[own], kind="stable")]
        days = (rows.slots[own] // SLOTS_PER_SECOND + start) // DAY
        for day in np.unique(days):
            today = own[days == day]
            cap = max(each.contract.own_bytes_per_day for each in lookouts)
            past = today[rows.counts[today, 2:CE_IN].sum(axis=1).cumsum() > cap]
            rest = products_by_class(lookouts[-1].contract)[0]
            rows.cells[past] = self._claims.places[rest, OTHER_ZONE]


def _join(pieces: Sequence[_Rows]) -> _Rows:
    nothing = _Rows(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 5)))
    return _Rows(*(np.concatenate(column) for column in zip(nothing, *pieces, strict=True)))


def _tally(pieces: Sequence[_Rows], cell: int | None) -> Tally:
    rows = _join(pieces)
    chosen = np.flatnonzero(rows.cells >= 0 if cell is None else rows.cells == cell)
    chosen = chosen[np.argsort(rows.slots[chosen], kind="stable")]
    return Tally(rows.slots[chosen], np.vstack([np.zeros(5), rows.counts[chosen]]).cumsum(axis=0))
