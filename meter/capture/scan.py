"""Counting a capture for several plans in one pass, slot by slot."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..interface import SLOT_NS, Sample
from ..plan import Plan
from .counting import Counting, sum_by
from .headers import TCP
from .merged import SMALLEST_MTU, at_most, looks_bare
from .reader import Progress, Reader
from .stream import Array


class Columns(NamedTuple):
    """Samples as arrays, in order of slot. `zone` holds places in `zone_names`."""

    slot: Array
    outbound: Array
    dscp: Array
    zone: Array
    packets: Array
    bytes: Array
    ce: Array
    zone_names: tuple[str, ...]


class _Piece(NamedTuple):
    """One chunk's sums."""

    first_slot: int
    starts: Array  # the row at which each plan begins
    cells: Array  # rows of kind, slots after the first, packets, bytes and CE marks


class Samples(Mapping[str, list[Sample]]):
    """By the name of their plan. They are kept as arrays, and a list is made at each look-up."""

    def __init__(self, names: Sequence[str] = (), zone_names: tuple[str, ...] = ()) -> None:
        self._numbers = {name: number for number, name in enumerate(names)}
        self._zone_names = zone_names
        self._kinds = 2 * 64 * len(zone_names)  # of one plan
        self._pieces: list[_Piece] = []

    def add(self, slot: Array, kind: Array, packets: Array, size: Array, ce: Array) -> None:
        """A `kind` has four digits: the plan, the direction (2), the DSCP (64) and the zone."""
        first = int(slot.min())
        columns = sum_by(kind, slot - first, (packets, size, ce))
        narrow = np.uint32 if max(each.max() for each in columns) < 2**32 else np.int64
        starts = np.searchsorted(columns[0], np.arange(len(self) + 1) * self._kinds)
        cells = np.stack(columns, axis=1, dtype=narrow, casting="unsafe")
        self._pieces.append(_Piece(first, starts.astype(np.uint32), cells))

    def columns(self, name: str) -> Columns:
        plan = self._numbers[name]
        parts = [cells[starts[plan] : starts[plan + 1]] for _, starts, cells in self._pieces]
        kind, slot, *values = np.concatenate([np.zeros((0, 5), np.int64), *parts]).T
        firsts = np.array([piece.first_slot for piece in self._pieces], np.int64)
        slot += np.repeat(firsts, [len(part) for part in parts])
        slot, kind, packets, size, ce = sum_by(slot, kind, values)
        rest, zone = np.divmod(kind, len(self._zone_names))
        return Columns(slot, rest & 64 > 0, rest & 63, zone, packets, size, ce, self._zone_names)

    def __getitem__(self, name: str) -> list[Sample]:
        slot, outbound, dscp, zone, *counts = (each.tolist() for each in self.columns(name)[:7])
        zones = map(self._zone_names.__getitem__, zone)
        return sorted(map(Sample, slot, outbound, dscp, zones, *counts))

    def __contains__(self, name: object) -> bool:
        return name in self._numbers

    def __iter__(self) -> Iterator[str]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)


@dataclass
class Scan:
    """What a capture shows."""

    samples: Samples = field(default_factory=Samples)
    # A merged frame does not record its segment size. This is the most that the wire can have
    # carried beyond `samples`.
    surplus: Samples = field(default_factory=Samples)
    first_ns: int | None = None  # of any frame but the strays, whoever it belongs to
    last_ns: int | None = None
    dropped: int = 0  # packets that the capturer says it missed
    warnings: list[str] = field(default_factory=list)
    drops_recorded: bool = False  # whether every file says how many; a pcap file cannot
    unreadable: int = 0  # frames that were cut before their IP addresses
    strays: int = 0  # frames dated far from the rest. They are in `samples`, at their own time.
    holes: list[tuple[int, int]] = field(default_factory=list)  # between files, in nanoseconds
    # For each plan that has any: frames that look merged, and packets that may count twice.
    merged: dict[str, int] = field(default_factory=dict)
    undecided: dict[str, int] = field(default_factory=dict)
    estimated: Samples = field(default_factory=Samples)  # what `mtu` added to `samples`
    bare_marked: Samples = field(default_factory=Samples)  # marked packets without payload


def scan_capture(
    paths: Sequence[Path],
    plans: Mapping[str, Plan],
    mtu: int | None = None,
    *,
    progress: Progress | None = None,
) -> Scan:
    """Frames count as captured, unless `mtu` is given to split the merged ones by."""
    reader, names = Reader(paths, progress), list(plans)
    counting = Counting(reader, list(plans.values()), mtu)
    zone_names = counting.classifier.zone_names
    samples, surplus, estimated, bare = (Samples(names, zone_names) for _ in range(4))
    for packets in reader:
        for matches, count, size, marked, merged in counting.weigh(packets):
            rows, zone = matches.rows, counting.classifier.zones(packets, matches)
            slot, dscp = packets.time_ns[rows] // SLOT_NS, packets.traffic_class[rows] >> 2
            kind = ((matches.plan * 2 + matches.outbound) * 64 + dscp) * len(zone_names) + zone
            samples.add(slot, kind, count, size, count * marked)
            some = np.flatnonzero(marked)
            if len(some := some[looks_bare(packets, rows[some])]):
                bare.add(slot[some], kind[some], count[some], size[some], count[some])
            if len(some := np.flatnonzero(count > 1)):
                more, more_bytes = count[some] - 1, size[some] - packets.length[rows[some]]
                estimated.add(slot[some], kind[some], more, more_bytes, more * marked[some])
            # Once offloads have shown, a frame of ordinary size may be two small segments.
            suspect = (counting.merged > 0)[matches.plan] & (size > SMALLEST_MTU)
            if len(some := np.flatnonzero(merged | suspect & (packets.protocol[rows] == TCP))):
                most_packets, most_bytes = at_most(packets, rows[some])
                more = np.maximum(0, most_packets - count[some])
                more_bytes = np.maximum(0, most_bytes - size[some])
                surplus.add(slot[some], kind[some], more, more_bytes, more * marked[some])

    def by_name(numbers: Array) -> dict[str, int]:
        return {names[plan]: int(numbers[plan]) for plan in np.flatnonzero(numbers)}

    coverage = reader.coverage
    return Scan(
        samples,
        surplus,
        coverage.first_ns,
        coverage.last_ns,
        reader.dropped,
        counting.warnings,
        reader.drops_recorded,
        reader.unreadable,
        coverage.strays,
        coverage.holes,
        by_name(counting.merged),
        by_name(counting.undecided),
        estimated,
        bare,
    )
