"""The agent without its sockets: readings, datagrams and receipts go in; a ledger comes out."""

import time

from ..meter.interface import Meter
from ..meter.plan import Plan
from ..protocol.announcements import Announcement
from ..protocol.contract import Contract
from ..protocol.envelope import Kind, Signed
from ..protocol.errors import Rejected
from ..protocol.history import BACKDATE_SLACK_SECONDS
from ..protocol.keys import PrivateKey
from ..protocol.receiver import Arrival, Change, Event, Flag, Keepsake, Removal
from ..protocol.reports import Receipt
from ..protocol.units import format_duration, format_time
from ..protocol.usage import PART_SECONDS, SLOTS_PER_SECOND
from ..tariffs.rating import Rater
from ..tariffs.sandbox import Sandbox
from .books import Books
from .clock import BillingClock, HostClocks, Setting
from .journal import Journal
from .ledger import Ledger
from .outbox import Outbox
from .subscriber import Subscriber
from .wording import changed_values

MIN_SYNC_SECONDS = 5  # never more often than this; a waiting report is synced as soon as allowed
IDLE_SYNC_SECONDS = 10
_WORK_SECONDS = 0.4  # of catching up in one tick, so that the daemon stays responsive
_TIDY_SECONDS = 60


class Agent:
    def __init__(self, ledger: Ledger, key: PrivateKey, sandbox: Sandbox, host: HostClocks) -> None:
        self.ledger, self.sandbox, self.rater = ledger, sandbox, Rater(sandbox)
        self.subscriber = Subscriber(ledger)
        self.books = Books(ledger, self.subscriber, self.rater)
        self.outbox = Outbox(ledger, self.subscriber, key)
        self.clock = BillingClock(host, ledger.get("clock", Setting), self.books.position.cursor)
        self.journal = Journal(ledger, self.clock.now)
        self.evidence_days = 100
        self.last_receipt: Receipt | None = None
        self.failed_views: dict[str, dict[int, str]] = {}  # by product, then version
        self.subscriber.on_reprice = self.books.reprice_from
        self.subscriber.first_unrated = self.books.first_unrated
        self.subscriber.on_event = self._tell
        self._following = self.contract
        self._told_of_end = False
        self._shown: dict[str, Announcement | None] = {}
        self._synced_ns = self._tidied_ns = host.boot_ns()
        self._slots_checked = self._expired_hour = 0
        position = self.books.position
        if self.clock.is_new_boot:
            position.boot_from = position.cursor
            if position.guessed_from is None:
                position.guessed_from = position.cursor

    @property
    def contract(self) -> Contract:
        return self.subscriber.account.contract_at(self.clock.now()).body

    @property
    def has_ended(self) -> bool:
        end = self.contract.end
        return end is not None and self.clock.now() >= end

    @property
    def plan(self) -> Plan:
        return Plan.of_contract(self._following)

    @property
    def bookmark(self) -> bytes:
        """The meter's, unless it is from another boot."""
        return b"" if self.clock.is_new_boot else self.ledger.get("bookmark", bytes) or b""

    @property
    def is_settled(self) -> bool:
        """Whether the books are rated by all that is known, on a clock that the provider set."""
        position = self.books.position
        return position.stale_from is None and position.guessed_from is None

    def tick(self, meter: Meter) -> None:
        """Call this just after each billing second ends."""
        deadline = time.monotonic() + _WORK_SECONDS
        self._read(meter, deadline)
        while self.books.position.stale_from is not None and time.monotonic() < deadline:
            self.books.rerate_next()
        self._tell_of_tariffs()
        if self.is_settled:
            self.outbox.seal(self.books.closed_until)
        now_ns = self.clock.host.boot_ns()
        if now_ns - self._tidied_ns >= _TIDY_SECONDS * 10**9:
            self._tidied_ns = now_ns
            self._tidy()
        interval = MIN_SYNC_SECONDS if self.outbox.awaits_commit else IDLE_SYNC_SECONDS
        if now_ns - self._synced_ns >= interval * 10**9:
            self.commit(meter)

    def finish(self, meter: Meter) -> None:
        """Report all that was metered, even a part of a window."""
        self.tick(meter)
        self.books.close_block()
        if self.is_settled:
            self.outbox.seal(self.books.closed_until, final=True)
        self.commit(meter)

    def commit(self, meter: Meter | None = None) -> None:
        self._synced_ns = self.clock.host.boot_ns()
        for part in (self.books, self.outbox, self.subscriber):
            part.save()
        self.ledger.put("clock", self.clock.setting)
        if meter is not None or self.clock.is_new_boot:
            self.ledger.put("bookmark", meter.bookmark() if meter else b"")
        self.ledger.commit()
        self.outbox.committed()
        if meter is not None:
            meter.release()

    def refuse(self, error: Rejected, origin: str) -> None:
        self.subscriber.refusals[error.reason] += 1
        self.journal.warn(error.reason, f"Rejected a message from {origin}: {error}")

    def take_receipt(self, signed: Signed[Receipt], sent_ns: int, received_ns: int) -> None:
        receipt, clock = signed.body, self.clock
        step = round(clock.observe(receipt.time_ns, sent_ns, received_ns) / SLOTS_PER_SECOND)
        if clock.disputed_since is not None:
            leap = f"The provider's time leapt to {format_time(receipt.time)}"
            self.journal.warn("clock", f"{leap}. Billing keeps to its earlier time for now.")
        else:
            if abs(step) > 1:
                way = "forward" if step > 0 else "back"
                self.journal.tell(
                    "clock", f"Billing time moved {way} by {format_duration(abs(step))}"
                )
            self.books.redate(step, clock.now())
            self.subscriber.take_receipt(receipt)
        if not self.outbox.acknowledge(signed):
            self.journal.warn(
                "restored",
                f"The provider holds reports up to {format_time(receipt.until)} that this ledger "
                "did not make. Was it restored from a backup? Reporting goes on from there.",
            )
        if receipt.conflicts:
            numbers = ", ".join(map(str, receipt.conflicts[:5]))
            self.journal.warn("conflict", f"The provider kept but did not bill report {numbers}")
        for text in receipt.notices:
            if self.last_receipt is None or text not in self.last_receipt.notices:
                self.journal.tell("provider", f"From the provider: {text}")
        self.last_receipt = receipt

    def _read(self, meter: Meter, deadline: float) -> None:
        until = self.clock.slot_of(self.clock.now())
        while True:
            reading, cursor = meter.read(until), self.books.position.cursor
            for note in reading.notes:
                self.journal.warn("meter", note)
            if reading.dropped:
                self.journal.warn(
                    "dropped", "The meter's buffer overflowed, and packets were missed"
                )
            offset = self.clock.setting.offset_slots
            first = (reading.start + offset) // SLOTS_PER_SECOND
            if self._following.end is None or first < self._following.end:
                if 0 < cursor < first and reading.start < reading.end:
                    gap = f"{format_duration(first - cursor)} from {format_time(cursor)}"
                    self.journal.warn("gap", f"Nothing is known of the {gap}: recorded as a gap")
                self.books.record(reading, self._following, offset, meter.name, meter.supplies)
            if not reading.start < reading.end < until or time.monotonic() > deadline:
                break
        if (contract := self.contract) != self._following:
            self._following = contract
            meter.follow(self.plan)
            self.journal.tell("contract", f"Version {contract.version} of the contract is in force")
        if self.has_ended and not self._told_of_end:
            self._told_of_end = True
            self.journal.tell("ended", "The contract has ended, so nothing more is metered")

    def _tell_of_tariffs(self) -> None:
        for product in self._following.products:
            new = self.subscriber.pricing(product).at(self.clock.now()).announcement
            old = self._shown.get(product)
            self._shown[product] = new
            if new is not None and new != old:
                self._tell_of_change(product, old, new)
            if problem := self.books.problems.get(product):
                self.journal.warn("unrated", f"Seconds of {product} are unrated: {problem}")

    def _tell_of_change(self, product: str, old: Announcement | None, new: Announcement) -> None:
        adjusted = old is not None and old.installed == new.installed
        values = changed_values(old.parameters if old and adjusted else {}, new.parameters)
        if old is None:
            kind, what = "tariff", f"is priced by {new.tariff}"
        elif adjusted:
            kind, what = "adjusted", "was adjusted"
        else:
            kind, what = "replaced", f"changed from {old.tariff} to {new.tariff}"
        self.journal.tell(
            kind,
            f"{product} {what} (v{new.version}){': ' if values else ''}{values}",
            product=product,
            version=new.version,
            old=old and {"tariff": old.tariff, "parameters": old.parameters},
            new={"tariff": new.tariff, "parameters": new.parameters},
        )

    def _tell(self, event: Event) -> None:
        match event:
            case Flag(reason, detail):
                self.journal.warn(reason, f"Flagged an announcement: {reason}: {detail}")
            case Removal(product, old):
                self.journal.warn(
                    "removed", f"{product} v{old.version} is not the provider's: dropped"
                )
            case Change(product, new) if new.effective > self.clock.now() + 2:
                when = format_time(new.effective)
                if new.withdraws is not None:
                    self.journal.tell(
                        "withdrawn", f"The change to {product} at {when} was withdrawn"
                    )
                else:
                    self.journal.tell(
                        "scheduled", f"{product} will change at {when} (v{new.version})"
                    )
            case Arrival(digest, data):
                self.journal.tell(
                    "bundle", f"Received bundle {digest.hex()[:16]}, {len(data):,} bytes"
                )
            case Keepsake(Kind.KEYRING | Kind.SUCCESSION as kind):
                what = "signing key" if kind == Kind.KEYRING else "root key"
                self.journal.tell("keys", f"The provider has a new {what}")

    def _tidy(self) -> None:
        """Let go of what no late news can need any more."""
        receipt, now = self.last_receipt, self.clock.now()
        terms = [self.subscriber.pricing(product).at(now) for product in self._following.products]
        in_use = [c for each in terms for c in (each.announcement, *each.repairs) if c]
        self.sandbox.keep_only({change.bundle for change in in_use})
        if receipt is None or not self.is_settled or self.subscriber.lacks_something:
            return
        known_until = min(receipt.time - BACKDATE_SLACK_SECONDS, self.books.closed_until)
        self.subscriber.set_aside(known_until)
        if known_until - PART_SECONDS > self._slots_checked:
            self.ledger.drop_unneeded_slots(self._slots_checked, known_until - PART_SECONDS)
            self._slots_checked = known_until - PART_SECONDS
        if now // 3600 != self._expired_hour:
            self._expired_hour = now // 3600
            before = now - self.evidence_days * 86400
            self.ledger.expire(before, self.outbox.chain.acknowledged)
            self.subscriber.expire(min(before, self.ledger.first_evidence_from(0) or before))
