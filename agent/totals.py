"""A billing period's running totals on this host."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from ..protocol.contract import Period
from ..protocol.reports import Charge, Line, sum_lines
from ..protocol.usage import Counts, sum_counts
from .ledger import Entry, Ledger

_ROWS_AT_ONCE = 500


@dataclass(frozen=True)
class PeriodTotals:
    period: Period
    lines: dict[str, Line] = field(default_factory=dict)
    free: dict[str, Counts] = field(default_factory=dict)
    metered_seconds: int = 0
    recovered_seconds: int = 0
    dropped: int = 0
    first: int | None = None  # the first metered second

    @property
    def total(self) -> Line:
        return sum_lines(list(self.lines.values()))

    def plus(self, entries: Iterable[Entry]) -> "PeriodTotals":
        """With those of the entries that belong to the period. They come in order."""
        entries = [e for e in entries if self.period.start <= e.part.start < self.period.end]
        if not entries:
            return self
        parts = [entry.part for entry in entries]
        lines, free = defaultdict(list), defaultdict(list)
        for by_product in (self.lines, *(part.lines for part in parts)):
            for product, line in by_product.items():
                lines[product].append(line)
        for by_zone in (self.free, *(entry.free for entry in entries)):
            for zone, counts in by_zone.items():
                free[zone].append(counts)
        return PeriodTotals(
            self.period,
            {product: in_one_charge(sum_lines(each)) for product, each in lines.items()},
            {zone: sum_counts(each) for zone, each in free.items()},
            self.metered_seconds + sum(part.end - part.start for part in parts),
            self.recovered_seconds + sum(p.end - p.start for p in parts if p.recovered),
            self.dropped + sum(part.dropped for part in parts),
            parts[0].start if self.first is None else self.first,
        )


def in_one_charge(line: Line) -> Line:
    """Under version 0 if there were several, which a price that moves often would pile up."""
    if len(line.charges) < 2:
        return line
    whole = Charge(0, sum(each.seconds for each in line.charges), line.charge)
    return Line(line.counts, line.lost, (whole,), line.unrated)


def read_totals(ledger: Ledger, period: Period, until: int) -> PeriodTotals:
    totals, start = PeriodTotals(period), period.start
    while rows := ledger.rows(start, min(period.end, until), _ROWS_AT_ONCE):
        totals, start = totals.plus(row.entry for row in rows), rows[-1].entry.part.end
    return totals
