"""The chain of signed reports: sealing them, correcting them, and knowing which have arrived."""

from itertools import takewhile

from msgspec import Struct
from msgspec.structs import replace

from ..protocol.envelope import Message, Signed, message_digest, sign, stored
from ..protocol.evidence import Evidence, PackedBlock, state_hash, usage_hash
from ..protocol.fields import NO_DIGEST
from ..protocol.keys import PrivateKey
from ..protocol.reports import MAX_DELIVERY_BYTES, MAX_PARTS, Receipt, Report
from ..protocol.usage import next_multiple
from ..tariffs.rating import RULES_VERSION
from .ledger import REPORTED_BEFORE, Entry, Ledger
from .subscriber import Subscriber

REPORTS_PER_DELIVERY = 100
_REPORTS_PER_SEALING = 500  # so that a backlog cannot hold up the meter


class Chain(Struct):
    number: int = 0
    digest: bytes = NO_DIGEST
    until: int = 0
    acknowledged: int = 0
    lost_from: int | None = None  # for the next report to say


class Outbox:
    def __init__(self, ledger: Ledger, subscriber: Subscriber, key: PrivateKey) -> None:
        self._ledger, self._subscriber, self._key = ledger, subscriber, key
        self.chain = ledger.get("chain", Chain) or Chain()
        # A report may leave only once it is on disk, or a crash could give its number to another.
        self._durable = self.chain.number
        self._missing: tuple[tuple[int, int], ...] = ()

    @property
    def queued(self) -> int:
        return self.chain.number - self.chain.acknowledged

    @property
    def owes_corrections(self) -> bool:
        """If so, evidence would show a rating that the provider has not seen yet."""
        ledger = self._ledger
        return bool(ledger.stale_reports(1)) or ledger.has_correction_after(self.chain.acknowledged)

    @property
    def awaits_commit(self) -> bool:
        return self.chain.number > self._durable

    @property
    def can_send(self) -> bool:
        return self._durable > self.chain.acknowledged or bool(self._missing)

    def sign(self, message: Message) -> bytes:
        return sign(message, self._key, self._subscriber.membership.provider)

    def save(self) -> None:
        self._ledger.put("chain", self.chain)

    def committed(self) -> None:
        self._durable = self.chain.number

    def seal(self, closed_until: int, *, final: bool = False) -> None:
        """Correct what was rated again, then report each whole window, and if `final` the rest."""
        for original in self._ledger.stale_reports(_REPORTS_PER_SEALING):
            self._correct(original)
        for _ in range(_REPORTS_PER_SEALING):
            if not self._seal_next(closed_until, final):
                break

    def next_delivery(self) -> list[bytes]:
        spans = [*self._missing, (self.chain.acknowledged + 1, self._durable)]
        waiting = [r for span in spans for r in self._ledger.reports(*span, REPORTS_PER_DELIVERY)]
        return _fitting(waiting[:REPORTS_PER_DELIVERY])

    def evidence_for(self, originals: tuple[int, ...]) -> list[bytes]:
        """Signed evidence for as many of these reports as it still has, and one delivery holds."""
        messages = []
        for original in originals:
            if (data := self._ledger.newest_rating(original)) is None:
                continue
            report = stored(data, Report).body
            blocks = tuple(self._blocks([part.start for part in report.parts]))
            before, after = map(self._ledger.carries_before, (report.parts[0].start, report.end))
            messages.append(self.sign(Evidence(original, blocks, before, after)))
        return _fitting(messages)

    def acknowledge(self, signed: Signed[Receipt]) -> bool:
        """Move the queue on. Returns False if the provider holds reports that are not ours."""
        receipt, chain = signed.body, self.chain
        own = self._ledger.reports(receipt.number, receipt.number)
        if receipt.number > chain.number or (own and message_digest(own[0]) != receipt.digest):
            self._rebase(receipt)
            return False
        # A provider that was restored from a backup has fewer than it acknowledged before.
        resendable = self._ledger.reports(receipt.number + 1, chain.acknowledged, 1)
        if resendable:
            chain.acknowledged = stored(resendable[0], Report).body.number - 1
        chain.acknowledged = max(receipt.number, chain.acknowledged)
        self._missing = tuple(span for span in receipt.missing if self._ledger.reports(*span, 1))
        self._ledger.add_receipt(receipt.number, signed.data)
        return True

    def _rebase(self, receipt: Receipt) -> None:
        """This ledger is from a backup, so go on from where the provider's reports end."""
        first = min(self.chain.acknowledged + 1, receipt.number)
        self._ledger.void_reports(first)
        lost_from = min(first, self.chain.lost_from or first)
        self.chain = Chain(receipt.number, receipt.digest, receipt.until, receipt.number, lost_from)
        self._durable, self._missing = receipt.number, ()

    def _seal_next(self, closed_until: int, final: bool) -> bool:
        entries = [row.entry for row in self._ledger.unreported(MAX_PARTS + 1)]
        if not entries:
            return False
        first, chain = entries[0], self.chain
        if first.part.start < chain.until:
            self._ledger.assign([first.part.start], REPORTED_BEFORE)
            return True
        signed_contracts = self._subscriber.account.signed_contracts
        contract = next(
            (each for each in signed_contracts if each.body.version == first.contract),
            signed_contracts[-1],
        )
        window_end = next_multiple(first.part.start, contract.body.report_seconds)

        def belongs(entry: Entry) -> bool:
            alike = (entry.contract, entry.meter) == (first.contract, first.meter)
            return alike and entry.part.end <= min(window_end, closed_until)

        parts = tuple(entry.part for entry in takewhile(belongs, entries[:MAX_PARTS]))
        is_whole = closed_until >= window_end or len(parts) == MAX_PARTS
        if not parts or not (is_whole or final):
            return False
        starts = [part.start for part in parts]
        report = Report(
            number=chain.number + 1,
            previous=chain.digest,
            start=chain.until or parts[0].start,
            end=parts[-1].end,
            parts=parts,
            meter=first.meter,
            rules=RULES_VERSION,
            contract=contract.digest,
            heads=self._subscriber.heads(parts[0].lines),
            usage_hash=usage_hash(self._blocks(starts)),
            state_hash=state_hash(self._ledger.carries_before(parts[-1].end)),
            lost_from=chain.lost_from,
        )
        self._ledger.assign(starts, report.number)
        self._add(report)
        chain.until, chain.lost_from = report.end, None
        return True

    def _correct(self, original: int) -> None:
        self._ledger.mark_stale(original, False)
        if (data := self._ledger.newest_rating(original)) is None:
            return
        old = stored(data, Report).body
        parts = tuple(row.entry.part for row in self._ledger.rows(old.parts[0].start, old.end))
        state = state_hash(self._ledger.carries_before(old.end))
        if (parts, state) != (old.parts, old.state_hash):
            correction = replace(
                old,
                number=self.chain.number + 1,
                previous=self.chain.digest,
                parts=parts,
                heads=self._subscriber.heads(parts[0].lines),
                state_hash=state,
                corrects=original,
            )
            self._add(correction)

    def _add(self, report: Report) -> None:
        data = self.sign(report)
        self._ledger.add_report(report.number, report.corrects or report.number, report.end, data)
        self.chain.number, self.chain.digest = report.number, message_digest(data)

    def _blocks(self, starts: list[int]) -> list[PackedBlock]:
        return [packed for start in starts if (packed := self._ledger.packed(start))]


def _fitting(messages: list[bytes]) -> list[bytes]:
    room = MAX_DELIVERY_BYTES - 4096
    return [data for data in messages if (room := room - len(data)) >= 0]
