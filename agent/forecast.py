"""What this period will cost, if the rest of it goes like the last seven days.

`work_out` is the slow half: it reads a month of the ledger and runs `settle`. Its result is kept,
and `spending.py` joins it to the live totals.
"""

from collections.abc import Iterator
from decimal import Context, Decimal
from functools import cache, partial
from itertools import cycle

import msgspec
from msgspec.structs import replace

from ..protocol.announcements import Announcement
from ..protocol.contract import Period
from ..protocol.errors import TollcastError
from ..protocol.evidence import Carry, unpack_block
from ..protocol.money import EXACT, QUANTUM, ZERO, total
from ..protocol.reports import Charge, Line, Part, sum_lines
from ..protocol.usage import PART_SECONDS, Counts, next_multiple
from ..tariffs.settlement import Tenure, settle_tenures, staged_tenures
from ..tariffs.state import State
from .core import Agent
from .outlook import Outlook, Points, SettledLine, Sources, Stretch
from .prices import as_if_in_force
from .statements import invoice_numbers, settle_states
from .totals import in_one_charge

BASIS_SECONDS = 7 * 86400
_SAMPLE_BLOCKS = 12  # rated again, to see what a change of price does to this host's traffic
_MAX_STRETCHES = 4  # later scheduled changes are left out
_ROWS_AT_A_TIME = 500
_ROUGH = Context(prec=28)


def sources(agent: Agent) -> Sources:
    heads = agent.subscriber.heads(agent.contract.products)
    return Sources(
        agent.contract.period_at(agent.clock.now()).start,
        agent.contract.version,
        {product: head.version for product, head in heads.items()},
        max(invoice_numbers(agent.ledger), default=0),
    )


def work_out(agent: Agent) -> Outlook:
    """Give it an agent of its own, opened for reading: this takes too long for a daemon's loop."""
    now, cursor = agent.clock.now(), agent.books.position.cursor
    period = agent.contract.period_at(now)
    start, end = max(cursor, period.start), min(period.end, agent.contract.end or period.end)
    outlook = Outlook(now, sources(agent))
    agent.subscriber.recall_from(start)
    contracts = agent.subscriber.account.contracts
    for product in agent.contract.products:
        basis = _Basis(agent, product, cursor)
        ahead = list(basis.stretches(start, end))
        outlook.stretches += ahead
        outlook.basis_seconds = max(outlook.basis_seconds, basis.seconds)
        outlook.bytes_per_second += basis.bytes / (basis.seconds or 1)
        held = staged_tenures(agent.subscriber.stages(product, period.start), contracts, period)
        try:
            if any(agent.sandbox.get(e.announcement.bundle).defines("settle") for e in held):
                _add_settlement(outlook, agent, basis, held, ahead)
        except TollcastError as error:
            outlook.problems.append(f"The fees of {product} are left out: {error}")
    return outlook


def _add_settlement(
    outlook: Outlook, agent: Agent, basis: "_Basis", held: list[Tenure], ahead: list[Stretch]
) -> None:
    product, period = basis.product, agent.contract.period_at(outlook.time)
    before = settle_states(agent.ledger).get(product, {})
    so_far, at_end = (
        settle_tenures(agent.rater, product, held, period, parts, before)
        for parts in (_Parts(agent, basis, period, []), _Parts(agent, basis, period, ahead))
    )
    amounts = (amount for each in so_far for amount in each.lines.values())
    outlook.settled_so_far = total((outlook.settled_so_far, *amounts))
    outlook.lines += [SettledLine(product, *line) for each in at_end for line in each.lines.items()]
    if expected := _points(at_end[-1].state):
        billed = _points(before.get(at_end[-1].tenure.announcement.installed, {}))
        outlook.points[product] = (billed or Points(0, 0, expected.limit), expected)


def _read(agent: Agent, product: str, start: int, end: int) -> Iterator[tuple[Part, int]]:
    """One product's parts, added up within each five minutes, and how much of each was metered."""
    held: tuple[Part, int] | None = None
    while rows := agent.ledger.rows(start, end, _ROWS_AT_A_TIME):
        for part in (row.entry.part for row in rows if product in row.entry.part.lines):
            line, seconds, first = part.lines[product], part.end - part.start, part.start
            if held and first < next_multiple(held[0].start, PART_SECONDS):
                line, seconds, first = (
                    held[0].lines[product] + line,
                    seconds + held[1],
                    held[0].start,
                )
            elif held:
                yield held
            held = Part(first, part.end, {product: in_one_charge(line)}), seconds
        start = rows[-1].entry.part.end
    if held:
        yield held


class _Parts:
    """A period's parts, made afresh for each pass: a list of them would swell the daemon."""

    def __init__(self, agent: Agent, basis: "_Basis", period: Period, ahead: list[Stretch]) -> None:
        self._agent, self._basis, self._period, self._ahead = agent, basis, period, ahead

    def __iter__(self) -> Iterator[Part]:
        product, cursor = self._basis.product, self._agent.books.position.cursor
        yield from (part for part, _ in _read(self._agent, product, self._period.start, cursor))
        yield from self._basis.repeated(self._ahead)


class _Basis:
    """The recent traffic of one product, which the rest of the period is expected to repeat."""

    def __init__(self, agent: Agent, product: str, until: int) -> None:
        self._agent, self.product = agent, product
        self._recent = list(_read(agent, product, until - BASIS_SECONDS, until))
        self._line = sum_lines([part.lines[product] for part, _ in self._recent])
        self.seconds = sum(seconds for _, seconds in self._recent)
        self.bytes = self._line.counts.bytes_in + self._line.counts.bytes_out

    def stretches(self, start: int, end: int) -> Iterator[Stretch]:
        pricing = self._agent.subscriber.pricing(self.product)
        coming = [step for step in pricing.coming(start) if step[0] < end][: _MAX_STRETCHES - 1]
        steps = [(start, pricing.at(start).announcement), *coming]
        stops = [*(first for first, _ in coming), end]
        for (first, change), stop in zip(steps, stops, strict=True):
            if first < stop:
                yield Stretch(first, stop, self._pace(change) if change else ZERO)

    def repeated(self, stretches: list[Stretch]) -> Iterator[Part]:
        """Parts for the time to come. They keep the basis's peaks, which a percentile needs."""
        whole = [(p.lines[self.product].counts, s) for p, s in self._recent if s == PART_SECONDS]
        pattern = whole or [(self._line.counts, self.seconds or 1)]
        turns = cycle(pattern)
        for stretch in stretches:
            start = stretch.start
            lines = cache(partial(_lines, self.product, stretch.pace))
            while start < stretch.end:
                end = min(stretch.end, next_multiple(start, PART_SECONDS))
                yield Part(start, end, lines(*next(turns), end - start))
                start = end

    def _pace(self, change: Announcement) -> Decimal:
        rated = sum(each.seconds for each in self._line.charges)
        pace = _ROUGH.divide(self._line.charge, rated or 1)
        if any(each.version != change.version for each in self._line.charges):
            was, would_be, seconds = self._rate_sample(change)
            if was > 0:
                pace = _ROUGH.divide(pace * would_be, was)
            elif seconds:
                pace = _ROUGH.divide(would_be, seconds)
        return EXACT.quantize(pace, QUANTUM)

    def _rate_sample(self, change: Announcement) -> tuple[Decimal, Decimal, int]:
        """What some blocks were charged, what they would be under `change`, and their length."""
        agent, product = self._agent, self.product
        pricing = as_if_in_force(product, agent.contract, change, agent.subscriber.account.grants)
        was, would_be, seconds = ZERO, ZERO, 0
        for part in self._sample():
            if part.lines[product].unrated or (packed := agent.ledger.packed(part.start)) is None:
                continue
            block = unpack_block(packed)
            carry = agent.ledger.carries_before(part.start).get(product, Carry())
            usage = block.usage[product]
            rated = agent.rater.rate(pricing, block.start, usage, replace(carry, suspended={}))
            if rated.problem:
                break
            was += part.lines[product].charge
            would_be += rated.line(usage).charge
            seconds += len(usage)
        return was, would_be, seconds

    def _sample(self) -> Iterator[Part]:
        """Blocks from evenly spaced five minutes: of those with traffic, if any had some."""
        parts = [part for part, _ in self._recent]
        parts = [part for part in parts if part.lines[self.product].counts != Counts()] or parts
        for part in parts[:: -(-len(parts) // _SAMPLE_BLOCKS)]:
            for row in self._agent.ledger.rows(part.start, part.end):
                if self.product in row.entry.part.lines:
                    yield row.entry.part


def _lines(
    product: str, pace: Decimal, counts: Counts, seconds: int, length: int
) -> dict[str, Line]:
    """`counts` came in `seconds`, and are stretched to `length`."""
    if seconds != length:
        counts = Counts(*(count * length // seconds for count in counts.as_tuple()))
    return {product: Line(counts, 0, (Charge(0, length, EXACT.multiply(pace, length)),))}


def _points(state: State) -> Points | None:
    try:
        return msgspec.convert(state.get("points"), Points | None)
    except msgspec.ValidationError:
        return None
