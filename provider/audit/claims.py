"""The hosts' side of a comparison: what they reported, and how exactly that is placed in time.

Arrays are indexed by cell, by second from `start`, and by the five counts in their usual order.
"""

from collections.abc import Iterator, Mapping
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from ...protocol.contract import OTHER_ZONE, contract_at
from ...protocol.reports import Part, Report
from ...protocol.usage import Block
from .case import Case, HostFile
from .replay import Trail

Floats = NDArray[np.floating]
Mask = NDArray[np.bool_]
Cell = tuple[str, str]  # a product and a zone

PACKETS_IN, PACKETS_OUT, BYTES_IN, BYTES_OUT, CE_IN = range(5)
INSTALL_SECONDS = 300
# A daemon that is killed or starts again talks to the provider this close to what it recovers.
_RECOVERY_EDGE_SECONDS = 30
_QUICKEST_BOOT_SECONDS = 3  # in a briefer silence, the host cannot have been off


def runs_of(mask: Mask) -> list[tuple[int, int]]:
    """From where to where it is true."""
    edges = np.flatnonzero(np.append(mask, False) != np.append(False, mask)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _too_brief_to_boot(mask: Mask, around: Mask) -> Mask:
    """Its brief runs that have a second of `around` on both sides."""
    brief = np.zeros(len(mask), bool)
    for first, last in runs_of(mask):
        is_inside = first > 0 and around[first - 1] and around[last : last + 1].any()
        brief[first:last] = is_inside and last - first < _QUICKEST_BOOT_SECONDS
    return brief


class Claims:
    """Usage is known by the second from evidence, by the part without it, and for a recovered
    stretch only as a whole. So at each second the running total lies from `least` to `most`."""

    def __init__(self, case: Case, trails: Mapping[str, Trail], capture_start: float) -> None:
        self.start, self.seconds = case.start, case.end - case.start
        self._case = case
        filed = [(h, f.report) for h in case.hosts for f in h.filed if f.report.end > case.start]
        # Totals have no zones, so zones are told apart only once all the evidence is there.
        self.is_zoned = all(report.number in trails[host.id].blocks for host, report in filed)
        zones = {z for each in case.contracts for z in each.charged_zones if self.is_zoned}
        self.cells: list[Cell] = [
            (product, zone)
            for product in case.announcements
            for zone in (OTHER_ZONE, *sorted(zones))
        ]
        self.places = {cell: index for index, cell in enumerate(self.cells)}
        self.meters = {report.meter for _, report in filed}
        self.dropped = sum(part.dropped for _, report in filed for part in report.parts)
        shape = (len(self.cells), self.seconds + 1, 5)
        self._at_start, self._at_end = np.zeros(shape), np.zeros(shape)
        self.spread = np.zeros((len(self.cells), self.seconds, 5))  # evenly, where nothing is finer
        self.is_edge = np.ones(self.seconds + 1, bool)  # where the running total is exact
        self.covered = self._mask()  # some host answers for the second
        self.unreported = self._mask()  # some host has yet to
        self.overdue = self._mask()  # and should have by now
        self.recovered = self._mask()
        self._metered, self._blurred = self._mask(), self._mask()
        for host in case.hosts:
            self._answer_for(host, capture_start)
            self._add_host(host, trails[host.id])
        for contract in case.contracts[1:]:
            margin = case.config.offset_seconds + 1
            self._blurred[self._cut(contract.start - margin, contract.start + margin)] = True
        if (end := case.contracts[-1].end) is not None:
            self._blurred[self._cut(end, case.end)] = True
        self.covered &= ~self._blurred
        self.complete = self.covered & ~self.unreported
        self.gap = self.complete & ~self._metered
        self.brief_gap = _too_brief_to_boot(self.gap, self._metered)
        self.most, self.least = self._at_start.cumsum(axis=1), self._at_end.cumsum(axis=1)

    def maybe_off(self, silent: Mask) -> Mask:
        """The parts of gaps in which a host sent nothing for long enough to have been off."""
        off = self.gap & silent & ~self.brief_gap
        return off & ~_too_brief_to_boot(off, self.gap)

    def _answer_for(self, host: HostFile, capture_start: float) -> None:
        """Mark the time that a host has reported on, or has let pass for good."""
        case = self._case
        since, last = host.enrolled, min(host.revoked or case.now, case.now)
        reports = [each.report for each in (host.previous, *host.filed) if each]
        if reports and (host.previous or host.filed[0]).original == 1:
            began = reports[0].start
            if capture_start < since and began <= since + INSTALL_SECONDS:
                since = began  # the capture shows the agent being installed
            self._blurred[self._cut(began, began + 1)] = True  # it began within this second
        told = self._mask()
        if host.lacks_reports:
            for report in reports:
                told[self._cut(report.start, report.end)] = True
        else:
            told[self._cut(since, max(host.until, case.now - case.config.deadline_seconds))] = True
        answers = self._mask()
        answers[self._cut(since, max(last, host.until))] = True
        self.covered |= told & answers
        self.unreported |= answers & ~told
        # A report waits for its window to close, for the disk and for its host's turn.
        if case.now > max(host.until, since) + 2 * case.contracts[-1].report_seconds + 15:
            self.overdue |= answers & ~told

    def _add_host(self, host: HostFile, trail: Trail) -> None:
        parts = list(self._parts(host, trail))
        for recovered, group in groupby(enumerate(parts), key=lambda each: each[1][0].recovered):
            places, run = zip(*group, strict=True)
            start, end = run[0][0].start, run[-1][0].end
            if recovered and not _was_running(host, start, end):
                self._add_bin(start, end, sum(self._totals(*each) for each in run))
                self.recovered[self._cut(start, end)] = True
                # More of the same stretch, and so of its traffic, may lie outside what was read.
                if (places[0] == 0 and host.previous) or places[-1] == len(parts) - 1:
                    self._blurred[self._cut(start, end)] = True
                continue
            for part, block in run:
                if block is None:
                    self._add_bin(part.start, part.end, self._totals(part, None))
                else:
                    self._add_seconds(block)

    def _parts(self, host: HostFile, trail: Trail) -> Iterator[tuple[Part, Block | None]]:
        for report in (each.report for each in (host.previous, *host.filed) if each):
            blocks = trail.blocks.get(report.number) or [None] * len(report.parts)
            for part, block in zip(report.parts, blocks, strict=True):
                self._metered[self._cut(part.start, part.end)] = True
                if self._is_catching_up(host, report, part):
                    self._blurred[self._cut(part.start, part.end)] = True
                yield part, block

    def _is_catching_up(self, host: HostFile, report: Report, part: Part) -> bool:
        """Whether the meter followed an older contract, as it must until it is told of the new."""
        due = contract_at(self._case.contracts, part.end - 1)
        if due.version == 1 or self._case.followed_by(report) == due:
            return False
        told = host.contact_after(due.start)
        return told is None or part.start <= told + self._case.config.grace_seconds

    def _totals(self, part: Part, block: Block | None) -> Floats:
        if block is not None:
            return self._by_second(block).sum(axis=1)
        totals = np.zeros((len(self.cells), 5))
        for product, line in part.lines.items():
            if (place := self.places.get((product, OTHER_ZONE))) is not None:
                totals[place] = line.counts.as_tuple()
        return totals

    def _by_second(self, block: Block) -> Floats:
        usage = np.zeros((len(self.cells), block.end - block.start, 5))
        for product, row in block.usage.items():
            rest = self.places[product, OTHER_ZONE]
            usage[rest] = [each.counts.as_tuple() for each in row]
            for second, each in enumerate(row):
                for zone, counts in each.zones.items():
                    if (place := self.places.get((product, zone), rest)) != rest:
                        usage[place, second] = counts.as_tuple()
                        usage[rest, second] -= usage[place, second]
        return usage

    def _add_seconds(self, block: Block) -> None:
        cut = self._cut(block.start, block.end)
        skipped = self.start + cut.start - block.start
        usage = self._by_second(block)[:, skipped : skipped + cut.stop - cut.start]
        if cut.start < cut.stop:
            self.spread[:, cut] += usage
            for steps in (self._at_start, self._at_end):
                steps[:, cut.start + 1 : cut.stop + 1] += usage

    def _add_bin(self, start: int, end: int, totals: Floats | int) -> None:
        first, last, cut = start - self.start, end - self.start, self._cut(start, end)
        if cut.start < cut.stop:
            self.spread[:, cut] += np.expand_dims(totals, 1) / (end - start)
            self._at_start[:, max(first + 1, 0)] += totals
            if last <= self.seconds:
                self._at_end[:, last] += totals
            self.is_edge[max(first + 1, 0) : last] = False

    def _mask(self) -> Mask:
        return np.zeros(self.seconds, bool)

    def _cut(self, start: int, end: int) -> slice:
        first = min(max(start - self.start, 0), self.seconds)
        return slice(first, min(max(end - self.start, first), self.seconds))


def _was_running(host: HostFile, start: int, end: int) -> bool:
    """A daemon that delivered reports in some time was not stopped for it, whatever it claims."""
    contact = host.contact_after(start + _RECOVERY_EDGE_SECONDS)
    return contact is not None and contact < end - _RECOVERY_EDGE_SECONDS
