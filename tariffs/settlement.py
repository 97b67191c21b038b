"""A billing period's `settle` lines. The invoice and the agent's forecast both come from here."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Context, Decimal

from ..protocol.announcements import Announcement
from ..protocol.contract import Contract, Period, Subscription, contract_at
from ..protocol.money import total
from ..protocol.reports import Line, Part
from ..protocol.schedule import Pricing
from ..protocol.usage import PART_SECONDS, sum_counts
from .rating import Rater
from .sandbox import PeriodUsage
from .state import State

_FRACTION = Context(prec=34)


@dataclass(frozen=True)
class Tenure:
    """The time in a period that one tariff priced a product, and its last values there."""

    start: int
    end: int
    announcement: Announcement
    subscription: Subscription


@dataclass(frozen=True)
class Settlement:
    tenure: Tenure
    lines: dict[str, Decimal]
    state: State  # afterwards; it belongs to `tenure.announcement.installed`


def tenures(pricing: Pricing, contracts: Sequence[Contract], period: Period) -> list[Tenure]:
    """Adjustments do not end a tenure. A replacement does, and so does leaving the product."""
    return staged_tenures([(pricing, period.end)], contracts, period)


def staged_tenures(
    stages: Iterable[tuple[Pricing, int]], contracts: Sequence[Contract], period: Period
) -> list[Tenure]:
    """Each stage is a pricing, and the second up to which it is right."""
    found: list[Tenure] = []
    second = max(period.start, contracts[0].since)
    for pricing, until in stages:
        while second < (end := min(until, period.end)):
            terms = pricing.at(second)
            start, stop, change = second, min(terms.until, end), terms.announcement
            subscribed = contract_at(contracts, second).subscription(pricing.product) is not None
            if change is not None and subscribed and not terms.ended:
                last = found[-1] if found else None
                if last and (last.end, last.announcement.installed) == (second, change.installed):
                    start = found.pop().start
                found.append(Tenure(start, stop, change, terms.subscription))
            second = stop
    return found


def period_usage(
    product: str, period: Period, tenure: Tenure, parts: Iterable[Part]
) -> PeriodUsage:
    """Totals and five-minute samples of a tenure, from the parts of all the customer's hosts.

    A part that straddles a replacement goes to the tariff that held at its last second. Every
    five minutes of the tenure has exactly one sample, which is 0 if nothing was reported.
    """
    first = tenure.start // PART_SECONDS
    count = (tenure.end - 1) // PART_SECONDS - first + 1
    inbound, outbound = [0] * count, [0] * count
    lines: list[Line] = []
    for part in parts:
        if tenure.start < part.end <= tenure.end and (line := part.lines.get(product)):
            inbound[part.start // PART_SECONDS - first] += line.counts.bytes_in
            outbound[part.start // PART_SECONDS - first] += line.counts.bytes_out
            lines.append(line)
    return PeriodUsage(
        period.start,
        period.end,
        period.number,
        _FRACTION.divide(tenure.end - tenure.start, period.end - period.start),
        sum_counts(line.counts for line in lines),
        total(line.charge for line in lines),
        tuple(inbound),
        tuple(outbound),
    )


def settle_period(
    rater: Rater,
    pricing: Pricing,
    contracts: Sequence[Contract],
    period: Period,
    parts: Sequence[Part],
    states: Mapping[int, State],
) -> list[Settlement]:
    held = tenures(pricing, contracts, period)
    return settle_tenures(rater, pricing.product, held, period, parts, states)


def settle_tenures(
    rater: Rater,
    product: str,
    held: Iterable[Tenure],
    period: Period,
    parts: Iterable[Part],
    states: Mapping[int, State],
) -> list[Settlement]:
    """`states` holds what the period before left, by `installed` version.

    The parts are gone through once for each tenure.
    """
    settlements: list[Settlement] = []
    states = dict(states)
    for tenure in held:
        tariff, params = rater.bind(tenure.announcement, tenure.subscription)
        installed = tenure.announcement.installed
        usage = replace(period_usage(product, period, tenure, parts), first=not settlements)
        lines, states[installed] = tariff.settle(params, states.get(installed, {}), usage)
        settlements.append(Settlement(tenure, lines, states[installed]))
    return settlements
