"""An invoice's arithmetic. The provider bills with it, and a customer checks the bill with it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace as replace_fields
from decimal import Decimal

from msgspec import Struct
from msgspec.structs import replace

from ..protocol.announcements import Announcement
from ..protocol.contract import Contract, Period, contract_at
from ..protocol.fields import Span
from ..protocol.invoice import (
    HostUsage,
    Invoice,
    Item,
    ItemKind,
    Reckoning,
    SettleState,
    Standing,
    Use,
)
from ..protocol.money import EXACT, plain, round_to_currency, total
from ..protocol.reports import Charge, Line, Part, merge_charges, merge_spans, sum_lines
from ..protocol.schedule import Pricing
from .bundle import Bundle
from .rating import Rater
from .settlement import Settlement, period_usage, settle_tenures, tenures
from .state import decode_state, encode_state

# A price that moves every few minutes would otherwise make an invoice of thousands of lines.
MAX_LISTED_VERSIONS = 100


class Tally(Struct, frozen=True):
    """The sum of one host's parts in one period."""

    lines: dict[str, Line] = {}
    metered: tuple[Span, ...] = ()

    def add(self, parts: Sequence[Part]) -> "Tally":
        lines = defaultdict(list, {product: [line] for product, line in self.lines.items()})
        for part in parts:
            for product, line in part.lines.items():
                lines[product].append(line)
        return Tally(
            {product: sum_lines(lines[product]) for product in sorted(lines)},
            merge_spans([*self.metered, *((part.start, part.end) for part in parts)]),
        )

    def usage(self, host: str) -> HostUsage | None:
        if not self.metered:
            return None
        products = {
            product: Use(line.counts, line.charge, _length(line.unrated))
            for product, line in self.lines.items()
        }
        return HostUsage(host, self.metered[0][0], self.metered[-1][1], products)


def billed_until(contracts: Sequence[Contract], period: Period) -> int:
    """The second at which a period can be closed: its end, or the contract's."""
    end = contracts[-1].end
    return period.end if end is None else min(period.end, end)


def products_of(contracts: Sequence[Contract]) -> list[str]:
    return sorted({product for contract in contracts for product in contract.products})


def usage_items(
    product: str, tallies: Iterable[Tally], schedule: Mapping[int, Announcement]
) -> list[Item]:
    """A product's charges by version, over all hosts, and its unrated seconds."""
    lines = [tally.lines[product] for tally in tallies if product in tally.lines]
    charges = merge_charges(charge for line in lines for charge in line.charges)
    groups: dict[int, list[Charge]] = defaultdict(list)
    for charge in charges:
        change = schedule.get(charge.version)
        if change and len(charges) > MAX_LISTED_VERSIONS:
            groups[change.installed].append(charge)
        elif charge.version or charge.amount:  # what follows a contract's end is not worth a line
            groups[charge.version].append(charge)
    items = []
    for version, group in groups.items():
        change = schedule.get(group[0].version)
        amount, seconds = total(c.amount for c in group), sum(c.seconds for c in group)
        tariff = change.tariff if change else ""
        items.append(Item("usage", amount, seconds, product, tariff, version, len(group)))
    if unrated := sum(_length(line.unrated) for line in lines):
        items.append(Item("unrated", seconds=unrated, product=product))
    return items


def settle_items(
    rater: Rater,
    pricing: Pricing,
    contracts: Sequence[Contract],
    reckoning: Reckoning,
    parts: Callable[[], Sequence[Part]],
) -> tuple[list[Item], SettleState | None]:
    """A product's `settle` lines, and its state afterwards. Raises `TariffError`.

    `reckoning` gives the time, the hosts' totals and the states that the period before left.
    `parts` is called only where those totals will not do, since a month has thousands.
    """
    product, period, until = pricing.product, reckoning.period, reckoning.until
    if until < billed_until(contracts, period):  # a draft, which is settled as if all ended now
        last = contracts[-1]
        contracts = [*contracts, replace(last, version=last.version + 1, start=until, end=until)]
        pricing = Pricing(product, contracts, pricing.changes)
    held, found = reckoning.states.get(product), tenures(pricing, contracts, period)
    bound = [rater.bind(each.announcement, each.subscription) for each in found]
    if not any(tariff.defines("settle") for tariff, _ in bound):
        return [], None if found else held
    before = {held.installed: decode_state(held.state)} if held else {}
    using = [host for host in reckoning.usage if product in host.products]
    (tenure, *others), (tariff, params) = found, bound[0]
    is_within = all(tenure.start <= host.start and host.end <= tenure.end for host in using)
    if others or not is_within or _reads_samples(tariff.bundle):
        settlements = settle_tenures(rater, product, found, period, parts(), before)
    else:
        usage = period_usage(product, period, tenure, [_as_one_part(h, product) for h in using])
        usage = replace_fields(usage, samples_in=(), samples_out=())
        state = before.get(tenure.announcement.installed, {})
        settlements = [Settlement(tenure, *tariff.settle(params, state, usage))]
    items: list[Item] = []
    for each in settlements:
        change, seconds = each.tenure.announcement, each.tenure.end - each.tenure.start
        held = SettleState(change.installed, change.tariff, encode_state(each.state))
        items += [
            Item("settle", amount, seconds, product, change.tariff, change.installed, name=name)
            for name, amount in each.lines.items()
        ]
    return items, held


def _reads_samples(bundle: Bundle) -> bool:
    return any("samples" in text for name, text in bundle.files.items() if name.endswith(".py"))


def _as_one_part(host: HostUsage, product: str) -> Part:
    use = host.products[product]
    line = Line(use.counts, charges=(Charge(0, 0, use.charge),))
    return Part(host.end - 1, host.end, {product: line})


def gap_items(
    contracts: Sequence[Contract], reckoning: Reckoning, standing: Standing, tally: Tally
) -> list[Item]:
    """The time from a host's enrolment to its last report that it did not meter."""
    gaps = _without([(standing.enrolled, standing.until)], tally.metered)
    return _fallback("gap", contracts, gaps, reckoning.period.start, reckoning.until, standing.host)


def silence_items(
    contracts: Sequence[Contract], reckoning: Reckoning, standings: Sequence[Standing]
) -> list[Item]:
    """The time after hosts' last reports that no other host accounts for, counted once.

    So a host that was replaced, and not revoked, costs nothing beside its successor.
    """
    until = reckoning.until
    if until < billed_until(contracts, reckoning.period):  # a draft: reports are on their way
        until -= 2 * contract_at(contracts, until).report_seconds
    silent = [(max(s.enrolled, s.until), s.revoked or until) for s in standings]
    unheard = _without(silent, [(s.enrolled, s.until) for s in standings])
    return _fallback("silence", contracts, unheard, reckoning.period.start, until)


def _fallback(
    kind: ItemKind,
    contracts: Sequence[Contract],
    spans: Sequence[Span],
    start: int,
    end: int,
    host: str = "",
) -> list[Item]:
    seconds: dict[Decimal, int] = defaultdict(int)
    for first, last in spans:
        first, last = max(first, start), min(last, end)
        while first < last:
            stop = min([last, *(each.start for each in contracts if each.start > first)])
            seconds[contract_at(contracts, first).fallback_rate] += stop - first
            first = stop
    return [
        Item(kind, EXACT.multiply(rate, count), count, name=plain(rate), host=host)
        for rate, count in seconds.items()
    ]


def _without(spans: Iterable[Span], holes: Iterable[Span]) -> list[Span]:
    holes, left = merge_spans(span for span in holes if span[0] < span[1]), []
    for start, end in merge_spans(span for span in spans if span[0] < span[1]):
        for first, last in holes:
            if first < end and start < last:
                left += [(start, first)] if start < first else []
                start = last
        left += [(start, end)] if start < end else []
    return left


def _length(spans: Iterable[Span]) -> int:
    return sum(end - start for start, end in spans)


def differences(before: Iterable[Item], after: Iterable[Item]) -> list[Item]:
    """The lines that turn one reckoning of a period into another."""
    undone = (replace(i, amount=i.amount.copy_negate(), seconds=-i.seconds) for i in before)
    merged: dict[object, Item] = {}
    for item in (*after, *undone):
        if (held := merged.get(item.subject)) is not None:
            amount = total((held.amount, item.amount))
            item = replace(held, amount=amount, seconds=held.seconds + item.seconds)
        merged[item.subject] = item
    return [item for item in merged.values() if item.amount or item.seconds]


def invoice_lines(invoice: Invoice) -> list[tuple[Period | None, Item]]:
    """All that the invoice charges, each with its period: its own, earlier ones, then credits."""
    own = invoice.reckoning
    lines: list[tuple[Period | None, Item]] = [(own.period, i) for i in own.items] if own else []
    for each in invoice.revisions:
        changed = differences(each.billed, each.reckoning.items)
        lines += [(each.reckoning.period, item) for item in changed]
    return lines + [(None, credit) for credit in invoice.credits]


def amount_due(invoice: Invoice) -> Decimal:
    exact = total(item.amount for _, item in invoice_lines(invoice))
    return round_to_currency(exact, invoice.currency)


def last_statements(invoices: Iterable[Invoice]) -> dict[int, tuple[int, Reckoning]]:
    """By each period's start: the last of these invoices to state it, and what that said."""
    return {
        each.period.start: (invoice.number, each)
        for invoice in invoices
        for each in invoice.reckonings
    }
