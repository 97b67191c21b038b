"""Finding the stretches in which reports and capture differ by more than an honest host can.

Every test sets a lower bound of one side against an upper bound of the other, over whichever
stretch is worst. docs/auditing.md derives the tolerances.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .align import SLOP_SECONDS, exact_runs
from .bounds import PAYLOAD_IN, PAYLOAD_OUT, Runs, Sides, Stretch, with_payload
from .claims import BYTES_IN, BYTES_OUT, CE_IN, PACKETS_IN, PACKETS_OUT, Claims, Mask, runs_of
from .view import Tally, View

TOLERANCE = 0.003
FLOOR_PACKETS = 10
FLOOR_BYTES = FLOOR_PACKETS * 1500
SIGMAS = 4  # of random loss around the allowance
# Interface counters see a merged buffer's headers once, and headers are up to 12% of segments.
COUNTERS_TOLERANCE = 0.12
SELECTIVE_LOSS = 0.5  # of one class or zone, or of the marks: too much to pass without a doubt
# By how much reports may exceed the capture. Outbound, that is loss on the way.
EXCESS = {BYTES_IN: 0.05, BYTES_OUT: 0.25}
_LOST_PACKET_FACTOR = 1.2  # for packets that are estimated from their payload
_LEAST_PAYLOAD = 1500  # that missing packets must have held, to be told from acknowledgements
_AROUND_SECONDS = 10  # of a brief gap, in which to look for a quiet edge
MAX_HEADER_BYTES = 72  # IPv6, and TCP with timestamps
_INBOUND, _OUTBOUND = (PACKETS_IN, BYTES_IN, PAYLOAD_IN), (PACKETS_OUT, BYTES_OUT, PAYLOAD_OUT)

# missing: never reported. moved: reported, but at another time or as something else.
# unexplained: much of one class or zone, or of the marks, is missing, but the path lost as much.
Kind = Literal["missing", "moved", "gap", "unexplained", "excess"]


@dataclass(frozen=True)
class Difference:
    kind: Kind
    column: int
    cell: int | None  # None is all of them
    stretch: Stretch
    threshold: float
    is_large: bool  # enough to matter, whatever it is worth

    @property
    def outbound(self) -> bool:
        return self.column in _OUTBOUND

    @property
    def in_bytes(self) -> bool:
        return _floor(self.column) == FLOOR_BYTES


class Comparer:
    def __init__(self, claims: Claims, view: View, split: Sequence[bool], allowance: float) -> None:
        self.claims, self.view, self.allowance = claims, view, allowance
        self.is_approximate = "counters" in claims.meters
        cells = range(len(claims.cells) if claims.cells[1:] and not self.is_approximate else 0)
        self._totals = {}
        for cell in (None, *cells):
            slots, sums = view.lower(cell, split)
            if cell is None or len(slots):
                reported = (
                    r.sum(axis=0) if cell is None else r[cell] for r in (claims.least, claims.most)
                )
                sums, least, most = (
                    with_payload(each, view.header_bytes) for each in (sums, *reported)
                )
                sums[:, PAYLOAD_IN:] = with_payload(view.estimate(cell).sums, view.header_bytes)[
                    :, PAYLOAD_IN:
                ]
                self._totals[cell] = Tally(slots, sums), least, most

    def shortfalls(self, offset: float, known: Mask) -> list[Difference]:
        """What the capture holds and the reports lack, in the `known` seconds."""
        edges = np.arange(self.claims.seconds + 1) + offset
        sides = {cell: Sides(t, edges, *reported) for cell, (t, *reported) in self._totals.items()}
        sent = np.diff(self._totals[None][0].before(edges)[:, PACKETS_OUT])
        # What is sent to a host that is switched off never arrives.
        awake = known & ~self.claims.maybe_off(sent == 0)
        return list(_Trial(self, sides, known, awake, offset).run())

    def excesses(self, offset: float) -> list[Difference]:
        """What the reports hold, and the capture cannot."""
        edges = np.arange(self.claims.seconds + 1) + offset
        sides = Sides(self.view.upper, edges, *self._totals[None][1:])
        runs = exact_runs(self.claims, self.claims.covered & self.view.within(offset, SLOP_SECONDS))
        found = []
        for packets, column in ((PACKETS_IN, BYTES_IN), (PACKETS_OUT, BYTES_OUT)):
            (frames, counted), (captured, reported) = (
                sides.widest(c, runs) for c in (packets, column)
            )
            # Small segments can be merged into a frame that does not look merged.
            headers = max(counted - frames, 0) * MAX_HEADER_BYTES
            # One outage may fall into the little that can be compared before evidence has come.
            in_all = max(captured, sides.captured(column, runs_of(self.claims.covered)))
            threshold = max(in_all * EXCESS[column] + headers, FLOOR_BYTES)
            if reported - captured > threshold or (not in_all and counted > FLOOR_PACKETS):
                stretch = Stretch(reported - captured, captured, runs[0][0], runs[-1][1])
                found.append(Difference("excess", column, None, stretch, threshold, True))
        return found


class _Trial:
    """The tests for shortfalls, at one offset between the clocks."""

    def __init__(
        self,
        comparer: Comparer,
        sides: dict[int | None, Sides],
        known: Mask,
        awake: Mask,
        offset: float,
    ) -> None:
        self._sides, self._all, claims = sides, sides[None], comparer.claims
        self._allowance, self._view, self._offset = comparer.allowance, comparer.view, offset
        ran = self._view.within(offset, SLOP_SECONDS)
        self._slack = COUNTERS_TOLERANCE if comparer.is_approximate else 0
        self._known, self._awake, self._gaps = map(runs_of, (known, awake, awake & claims.gap))
        self._brief, around = runs_of(known & claims.brief_gap), np.zeros(len(known), bool)
        for start, end in self._brief:
            around[max(start - _AROUND_SECONDS, 0) : end + _AROUND_SECONDS] = True
        self._around_brief = runs_of(around & awake)
        self._inside, self._heard = exact_runs(claims, known & ran), exact_runs(claims, awake & ran)
        # Loss is bounded best by a quiet edge, so the ends of each run are left to choose one from.
        self._core, self._middle = (_trimmed(self._heard, part) for part in (20, 5))
        self._seconds = max(sum(b - a for a, b in self._inside), 1)
        # Frames that were merged within the MTU show only in that the host counts more packets.
        self._hides_packets = (
            self._view.is_merged or self._all.most_ahead(PACKETS_IN, self._heard) > 0
        )
        # Drops in a capture would hide loss. They strike both ways, and make the reports exceed it.
        # So does traffic that was reported late, which no drop can imitate on the way out.
        sent = PAYLOAD_OUT if self._is_bulk(self._all, BYTES_OUT, PAYLOAD_OUT) else PACKETS_OUT
        late = self._all.worst(sent, self._heard).size
        self._shows_all_loss = self._view.is_whole or all(
            self._all.lost_at_most(column, self._heard, *run) >= -excused
            for column, runs, excused in ((PAYLOAD_IN, self._heard, 0), (sent, self._core, late))
            for run in runs
        )

    def run(self) -> Iterator[Difference]:
        yield from self._in_gaps()
        for cell, sides in self._sides.items():
            for column in self._columns(sides, *_OUTBOUND):
                yield from self._outbound(sides, cell, column)
                yield from self._in_brief_gaps(sides, cell, column)
            for column in self._columns(sides, *_INBOUND):
                if cell is None:
                    yield from self._beyond_allowance(column)
                    yield from self._in_brief_gaps(sides, cell, column)
                if not self._slack:
                    yield from self._misplaced(sides, cell, column)
            if not self._slack:
                yield from self._misplaced(sides, cell, CE_IN)

    def _columns(self, sides: Sides, packets: int, size: int, payload: int) -> tuple[int, ...]:
        if self._slack:
            return (size,)
        is_telling = self._view.is_merged and self._is_bulk(sides, size, payload)
        return (packets, size, payload) if is_telling else (packets, size)

    def _is_bulk(self, sides: Sides, size: int, payload: int) -> bool:
        """Among bare acknowledgements, payload is a small difference of large numbers."""
        return 2 * sides.captured(payload, self._known) > sides.captured(size, self._known)

    def _outbound(self, sides: Sides, cell: int | None, column: int) -> Iterator[Difference]:
        """Loss on the way out only makes the capture smaller, so nothing is allowed for it."""
        stretch = sides.worst(column, self._known, self._slack)
        threshold = max(stretch.captured * (TOLERANCE + self._slack), _floor(column))
        if stretch.size > threshold:
            # Reports that run on past the capture may hold anything, so they make up for nothing.
            net = sides.captured(column, self._inside) - sides.reported(column, self._inside)
            in_all = sides.captured(column, self._known) - sides.reported(column, self._known)
            if 2 * max(net, in_all) >= stretch.size:
                is_large = stretch.size > self._all.captured(column, self._known) * TOLERANCE
                yield Difference("missing", column, cell, stretch, threshold, is_large)
            else:
                yield self._moved(column, cell, stretch, threshold)

    def _beyond_allowance(self, column: int) -> Iterator[Difference]:
        """The allowance is for all the time together, as one outage may use it up."""
        stretch = self._all.worst(column, self._awake)
        reported = self._all.reported(column, self._heard)
        # Merged frames and drops make a capture hold less than was sent.
        sent = max(self._all.captured(column, self._awake), reported + stretch.size, 0)
        threshold = sent * (self._allowance + self._slack) + max(sent * TOLERANCE, _floor(column))
        net = self._all.captured(column, self._heard) - reported
        if stretch.size > threshold and max(stretch.size, net) > self._allowed(column, sent):
            yield Difference("missing", column, None, stretch, threshold, True)

    def _misplaced(self, sides: Sides, cell: int | None, column: int) -> Iterator[Difference]:
        """No class, zone or stretch of time, nor the marks, can have lost more than the path."""
        is_part = cell is not None or column == CE_IN
        # A mark is lost only with its packet, which bounds the marks of each cell by that cell.
        path, doubt = sides if column == CE_IN else self._all, None
        for runs in (self._heard, self._core, self._middle):
            stretch = sides.worst(column, runs)
            if column == CE_IN and self._hides_packets:
                stretch = self._less_bare_marks(cell, stretch)
            threshold = max(stretch.captured * TOLERANCE, _floor(column))
            if stretch.size <= threshold:
                continue
            if self._may_be_acknowledgements(sides, column, runs, stretch):
                payload = sides.worst(PAYLOAD_IN, runs)
                is_more = self._lost_nothing(path, column, stretch) or (
                    payload.size > _LEAST_PAYLOAD and self._exceeds_loss(path, PAYLOAD_IN, payload)
                )
            else:
                is_more = self._exceeds_loss(path, column, stretch)
            if is_more or (self._shows_all_loss and self._turns_up(sides, column, stretch)):
                yield self._moved(column, cell, stretch, threshold)
                return
            if is_part and stretch.size > sides.captured(column, self._heard) * SELECTIVE_LOSS:
                doubt = doubt or Difference("unexplained", column, cell, stretch, threshold, False)
        if doubt:
            yield doubt

    def _may_be_acknowledgements(
        self, sides: Sides, column: int, runs: Runs, stretch: Stretch
    ) -> bool:
        """Merging hides packets and headers, and so the loss of those that hold nothing else.

        The excuse ends with the allowance.
        """
        if column not in (PACKETS_IN, BYTES_IN):
            return False
        reported = self._all.reported(column, self._known)
        sent = max(self._all.captured(column, self._known), reported + stretch.size)
        return stretch.size <= self._allowed(column, sent) and (
            self._hides_packets or sides.worst(PAYLOAD_IN, runs).size <= _LEAST_PAYLOAD
        )

    def _less_bare_marks(self, cell: int | None, stretch: Stretch) -> Stretch:
        """Marks on acknowledgements may have been lost with them, and that leaves no trace."""
        start, end = stretch.start - SLOP_SECONDS, stretch.end + SLOP_SECONDS
        bare = self._view.bare_marks(cell, start + self._offset, end + self._offset)
        return stretch._replace(size=stretch.size - bare)

    def _allowed(self, column: int, sent: float) -> float:
        """A link that loses just the allowance at random exceeds it half of the time."""
        chance = SIGMAS * math.sqrt(self._allowance * sent * _floor(column) / FLOOR_PACKETS)
        return sent * (self._allowance + self._slack) + chance

    def _exceeds_loss(self, path: Sides, column: int, stretch: Stretch) -> bool:
        is_more = stretch.size > self._lost(path, column, stretch.start, stretch.end)
        return (is_more and self._shows_all_loss) or self._lost_nothing(path, column, stretch)

    def _lost(self, sides: Sides, column: int, start: int, end: int) -> float:
        """The most that the path can have lost, in the column's unit."""
        column = PACKETS_IN if column == CE_IN else column
        lost = sides.lost_at_most(column, self._heard, start, end)
        # Merging hides packets and their headers from a capture, but not their payload.
        if self._view.is_merged or sides.lost_at_most(PACKETS_IN, self._heard, start, end) < 0:
            payload = sides.reported(PAYLOAD_IN, self._heard)
            share = (
                sides.lost_at_most(PAYLOAD_IN, self._heard, start, end) / payload
                if payload > 0
                else 1
            )
            lost = max(lost, _LOST_PACKET_FACTOR * share * sides.reported(column, self._heard))
        return max(lost, 0)

    def _lost_nothing(self, sides: Sides, column: int, stretch: Stretch) -> bool:
        tried = [[PAYLOAD_IN, PACKETS_IN]]
        # Merging hides the number of packets, but payload alone misses lost acknowledgements.
        if column in (CE_IN, PAYLOAD_IN) and PAYLOAD_IN in self._columns(sides, *_INBOUND):
            tried.append([PAYLOAD_IN])
        return any(sides.lost_nothing(c, self._heard, stretch.start, stretch.end) for c in tried)

    def _turns_up(self, sides: Sides, column: int, stretch: Stretch) -> bool:
        """Whether much of it was reported at another time, as more than can have arrived."""
        column = PACKETS_IN if column == CE_IN else column
        extra, of_all = (
            sides.most_ahead(PAYLOAD_IN, self._heard),
            sides.captured(column, self._heard),
        )
        return 2 * extra * of_all > stretch.size * sides.captured(PAYLOAD_IN, self._heard) > 0

    def _moved(
        self, column: int, cell: int | None, stretch: Stretch, threshold: float
    ) -> Difference:
        """It is large if a link that stalls for five seconds would not move as much."""
        of_all = self._all.captured(PACKETS_IN if column == CE_IN else column, self._known)
        is_large = stretch.size > of_all * max(0.02, 5 / self._seconds)
        return Difference("moved", column, cell, stretch, threshold, is_large)

    def _in_gaps(self) -> Iterator[Difference]:
        """What was sent to a host that answered, while it says that it metered nothing."""
        stretch = self._all.worst(BYTES_IN, self._gaps)
        if stretch.size > FLOOR_BYTES:
            is_large = stretch.size > self._all.captured(BYTES_IN, self._awake) * 2 * TOLERANCE
            yield Difference("gap", BYTES_IN, None, stretch, FLOOR_BYTES, is_large)

    def _in_brief_gaps(self, sides: Sides, cell: int | None, column: int) -> Iterator[Difference]:
        """The slop covers most of such a gap, so its traffic is what goes missing around it."""
        if self._brief:
            captured, _ = sides.widest(column, self._brief)
            size = min(sides.worst(column, self._around_brief, self._slack).size, captured)
            if size > _floor(column):
                stretch = Stretch(size, captured, self._brief[0][0], self._brief[-1][1])
                yield Difference("gap", column, cell, stretch, _floor(column), False)


def _trimmed(runs: Runs, part: int) -> Runs:
    return [(a + (b - a) // part, b - (b - a) // part) for a, b in runs]


def _floor(column: int) -> int:
    return FLOOR_PACKETS if column in (PACKETS_IN, PACKETS_OUT, CE_IN) else FLOOR_BYTES
