"""What a host and its provider say to each other: enrolment, reports and receipts."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Annotated

from msgspec import Meta, Struct

from .contract import MAX_PRODUCTS
from .envelope import Kind, Message
from .fields import NO_DIGEST, Count, Digest, Name, Natural, Nonce, PublicKey, Second, Span
from .money import check_amount, total
from .usage import NOTHING, PART_SECONDS, Counts, next_multiple, sum_counts

MAX_PARTS = 16
MAX_DELIVERY_BYTES = 8 * 1024 * 1024
MAX_DELIVERY_MESSAGES = 200


class Charge(Struct, frozen=True, array_like=True, gc=False):
    """What the seconds under one version came to. Version 0 is time after the contract's end."""

    version: Natural
    seconds: Count
    amount: Decimal

    def __post_init__(self) -> None:
        check_amount(self.amount)


def merge_charges(charges: Iterable[Charge]) -> tuple[Charge, ...]:
    """One charge for each version, in order."""
    merged: dict[int, Charge] = {}
    for each in charges:
        if (held := merged.get(each.version)) is not None:
            amount = total((held.amount, each.amount))
            each = Charge(each.version, held.seconds + each.seconds, amount)
        merged[each.version] = each
    return tuple(merged[version] for version in sorted(merged))


def merge_spans(spans: Iterable[tuple[int, int]]) -> tuple[Span, ...]:
    """The same seconds in as few spans as possible, in order."""
    merged: list[Span] = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return tuple(merged)


class Line(Struct, frozen=True, array_like=True):
    """One product's usage and charges over some time."""

    counts: Counts = NOTHING
    lost: Count = 0
    charges: tuple[Charge, ...] = ()
    unrated: tuple[Span, ...] = ()

    @property
    def charge(self) -> Decimal:
        return total(each.amount for each in self.charges)

    def __add__(self, other: "Line") -> "Line":
        return sum_lines((self, other))


def sum_lines(lines: Sequence[Line]) -> Line:
    return Line(
        sum_counts(line.counts for line in lines),
        sum(line.lost for line in lines),
        merge_charges(charge for line in lines for charge in line.charges),
        merge_spans(span for line in lines for span in line.unrated),
    )


class Part(Struct, frozen=True, omit_defaults=True):
    """The totals of consecutive metered seconds inside one aligned five minutes."""

    start: Second
    end: Second
    lines: Annotated[dict[Name, Line], Meta(max_length=MAX_PRODUCTS)]
    recovered: bool = False
    dropped: Count = 0  # packets that the meter knows it missed

    def __post_init__(self) -> None:
        if not self.start < self.end <= next_multiple(self.start, PART_SECONDS):
            raise ValueError("a part must lie inside one aligned five minutes")


class Head(Struct, frozen=True, array_like=True):
    """The newest announcement of a product that somebody knows."""

    version: Natural
    digest: Digest


class Report(Message, frozen=True):
    """A host's account of the time from `start` to `end`. Time outside its parts is a gap.

    A correction repeats the window and usage of the report that it `corrects`, rated again.
    """

    KIND = Kind.REPORT
    MAX_BYTES = 2 * 1024 * 1024

    number: Annotated[int, Meta(ge=1, le=2**62)]
    previous: Digest
    start: Second
    end: Second
    parts: Annotated[tuple[Part, ...], Meta(min_length=1, max_length=MAX_PARTS)]
    meter: Name
    rules: Natural  # the version of the rating rules
    contract: Digest  # the version whose addresses, zones and classes the meter followed
    heads: Annotated[dict[Name, Head], Meta(max_length=MAX_PRODUCTS)]
    usage_hash: Digest
    state_hash: Digest
    corrects: Natural | None = None
    # After a restore from a backup, the ledger lacks the reports from this number up to this one.
    lost_from: Natural | None = None

    def __post_init__(self) -> None:
        if any(start > end for start, end in self._between_parts()):
            raise ValueError("a report's parts must be in order and inside its window")

    def _between_parts(self) -> list[Span]:
        starts = [self.start, *(part.end for part in self.parts)]
        return list(zip(starts, [*(part.start for part in self.parts), self.end], strict=True))

    @property
    def gaps(self) -> list[Span]:
        return [(start, end) for start, end in self._between_parts() if start < end]

    @property
    def total(self) -> Line:
        """All parts and products together."""
        return sum_lines([line for part in self.parts for line in part.lines.values()])


class Enrolment(Message, frozen=True):
    """A new host's key, signed by its invitation's, so the token itself never travels."""

    KIND = Kind.ENROLMENT

    public: PublicKey
    nonce: Nonce


class Hello(Message, frozen=True):
    """A host with nothing to report asks for a receipt, or for its own papers."""

    KIND = Kind.HELLO

    time: Second


class Delivery(Struct, frozen=True):
    """The body that a host posts: signed messages, and a nonce for the receipt to repeat."""

    nonce: Nonce
    messages: Annotated[list[bytes], Meta(min_length=1, max_length=MAX_DELIVERY_MESSAGES)]


class Receipt(Message, frozen=True):
    """The provider's answer to a delivery, signed after what it covers was committed."""

    KIND = Kind.RECEIPT
    MAX_BYTES = 64 * 1024

    host: str
    nonce: Nonce
    time_ns: Natural
    keyring: Natural  # the serial of the newest keyring
    account: Digest  # of the customer's contracts and this host's grants
    versions: dict[Name, Natural]  # each product's newest version at `time_ns`
    # The end of this host's chain as the provider holds it, and how far it accounts for time.
    number: Natural = 0
    digest: Digest = NO_DIGEST
    until: Second = 0
    # Runs of report numbers below `number`, first to last, that the provider lacks.
    missing: tuple[tuple[Natural, Natural], ...] = ()
    # Delivered reports that were kept but not billed: another holds their number or their time.
    conflicts: tuple[Natural, ...] = ()
    # Reports whose evidence is wanted.
    evidence: tuple[Natural, ...] = ()
    # Hosts wait a random time of up to this before they catch up, so that a fleet cannot stampede.
    spread_seconds: Annotated[int, Meta(ge=1, le=86400)] = 2
    # The number of the customer's newest invoice.
    invoice: Natural = 0
    # What the provider wants the customer to know, such as a proposed new declaration.
    notices: tuple[str, ...] = ()

    @property
    def time(self) -> int:
        return self.time_ns // 10**9
