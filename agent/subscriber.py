"""What this host knows from its provider: keys, papers and schedules, kept across restarts."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from msgspec import Struct

from ..protocol.account import Account
from ..protocol.announcements import Announcement
from ..protocol.contract import Endpoint
from ..protocol.envelope import Envelope, Kind, stored
from ..protocol.errors import Reason, TollcastError
from ..protocol.history import BACKDATE_SLACK_SECONDS, History, Vows
from ..protocol.keys import sha256
from ..protocol.receiver import Arrival, Change, Event, Flag, Keepsake, Receiver, Removal
from ..protocol.reports import Head, Receipt
from ..protocol.schedule import Pricing
from ..protocol.trust import Trust
from ..protocol.units import LAST_SECOND
from .ledger import Ledger

_SHELF_SECONDS = 86400
_VERSIONS_PER_STAGE = 100


class Membership(Struct, frozen=True):
    """What enrolment pinned."""

    url: str
    provider: bytes
    root: bytes
    generation: int
    host: str

    @property
    def meter_owner(self) -> bytes:
        """What marks this host's counters in the kernel."""
        return sha256(self.host.encode())


class _Shelf(Struct, frozen=True):
    """Which announcements were enough to price every second from one on."""

    second: int = 0
    kept: dict[str, tuple[int, list[int]]] = {}  # all from a version on, and these


class _Vows(Struct):
    base: _Shelf = _Shelf()  # all that the ledger still has
    shelves: list[_Shelf] = []  # about one a day since then, and the newest
    products: dict[str, Vows] = {}
    account_confirmed_at: int = 0


class Subscriber:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        membership, papers = ledger.get("membership", Membership), ledger.get("papers", list[bytes])
        if membership is None or papers is None:
            raise TollcastError(f"The ledger {ledger.path} holds no enrolment. Enrol again.")
        self.membership = membership
        self.account = Account.restore(papers)
        self.trust = Trust(membership.provider, membership.root, membership.generation)
        self.receiver = Receiver(self.trust, ledger.bundle_digests())
        self.refusals: Counter[Reason] = Counter()
        # Called with the first second that may now be priced differently.
        self.on_reprice: Callable[[int], None] = lambda second: None
        # The first unrated second from a given one on, which is as far back as a repair reaches.
        self.first_unrated: Callable[[int], int] = lambda second: second
        self.on_event: Callable[[Event], None] = lambda event: None
        self._vows = ledger.get("vows", _Vows) or _Vows()
        self._pricing: dict[str, Pricing] = {}
        self._horizon = 0
        self._recall(LAST_SECOND)

    def pricing(self, product: str) -> Pricing:
        """Right for the present and the future. For past seconds, call `recall_from` first."""
        if product not in self._pricing:
            schedule, account = self.receiver.schedule(product), self.account
            self._pricing[product] = Pricing(product, account.contracts, schedule, account.grants)
        return self._pricing[product]

    def stages(self, product: str, second: int) -> Iterator[tuple[Pricing, int]]:
        """The pricing from `second` on, in pieces, each with the second up to which it is right.

        Unlike `recall_from`, this takes the same memory however often the price has moved.
        """
        account, vows = self.account, self._vows
        shelf = next((each for each in reversed(vows.shelves) if each.second <= second), vows.base)
        floor, versions = shelf.kept.get(product, (account.first_versions[product], []))
        read = (
            stored(d, Announcement).body
            for d in self._ledger.announcements(product, floor, versions)
        )
        coming = (each for each in read if self.receiver.counts(product, each))
        held: list[Announcement] = []
        until = 0
        while until < LAST_SECOND:
            page = list(islice(coming, _VERSIONS_PER_STAGE))
            # No later version can start before this one was issued.
            until = page[-1].issued - BACKDATE_SLACK_SECONDS if page else LAST_SECOND
            held += page
            pricing = Pricing(product, account.contracts, held, account.grants)
            yield pricing, until
            needed = pricing.versions_from(until)
            held = [each for each in held if each.version in needed or each.effective >= until]

    def heads(self, products: Iterable[str]) -> dict[str, Head]:
        histories = self.receiver.histories
        return {product: head for product in products if (head := histories[product].head)}

    def channels(self, second: int) -> set[Endpoint]:
        contract = self.account.contract_at(second).body
        listings = (self.receiver.histories[product].listing for product in contract.products)
        return {each.channel for each in listings if each} | set(filter(None, [contract.directory]))

    @property
    def lacks_something(self) -> bool:
        """Whether an announcement or a bundle is known to exist, and has not arrived."""
        holes = any(history.has_holes for history in self.receiver.histories.values())
        return holes or bool(self.receiver.missing_bundles())

    def belongs_on(self, channel: Endpoint, data: bytes) -> bool:
        """Whether a message for some other product is to be expected on this channel."""
        listing = self.receiver.neighbours.get(Envelope.read(data).product)
        return listing is not None and listing.channel == channel

    def hear(self, data: bytes, now: int) -> bool:
        """Take one broadcast message, and say whether it was news. Raises `Rejected`."""
        before, events = self.trust.keyring, self.receiver.receive(data, now)
        self._apply(events)
        if (keyring := self.trust.keyring) is not before and keyring is not None:
            # A revocation, or the directory of a new key, may reach back past what is in memory.
            self._recall()
            for product, history in self.receiver.histories.items():
                for each in (signed.body for signed in history.held.values()):
                    if keyring.voids(product, each) and not (
                        before and before.voids(product, each)
                    ):
                        self._reprice_from(each.reaches_back_to)
            if before is not None and keyring.revoked != before.revoked:
                self._vows.account_confirmed_at = 0
        return bool(events)

    def take_bundle(self, data: bytes) -> None:
        self._apply(self.receiver.receive_bundle(data))

    def take_receipt(self, receipt: Receipt) -> None:
        self._apply(self.receiver.note_receipt(receipt))
        if receipt.account == self.account.digest:
            self._vows.account_confirmed_at = receipt.time

    def take_account(self, account: Account) -> None:
        """Adopt papers that were checked against a receipt. Raises `Rejected` if backdated."""
        account.check_follows(self.account, self._vows.account_confirmed_at)
        since = account.differs_from(self.account)
        self.account = account
        self._ledger.put("papers", account.papers)
        self._recall()
        if since is not None:
            self._reprice_from(since)

    def save(self) -> None:
        self._ledger.put("vows", self._vows)

    def set_aside(self, before: int) -> None:
        """Leave to the ledger the announcements that price only seconds before this one."""
        histories = self.receiver.histories
        if not all(history.acknowledged in history.held for history in histories.values()):
            return
        for product, history in histories.items():
            history.set_aside(self.pricing(product).versions_from(before), before)
        self._pricing.clear()
        self._horizon = before
        shelves = self._vows.shelves
        if len(shelves) > 1 and shelves[-1].second - shelves[-2].second < _SHELF_SECONDS:
            shelves.pop()
        kept = {product: (each.floor, sorted(each.held)) for product, each in histories.items()}
        shelves.append(_Shelf(before, kept))

    def expire(self, before: int) -> None:
        """Delete the announcements that price only seconds whose evidence is gone."""
        if old := [shelf for shelf in self._vows.shelves if shelf.second <= before]:
            for product, (floor, versions) in old[-1].kept.items():
                self._ledger.forget_announcements(product, floor, versions)
            self._vows.base = old[-1]
            self._vows.shelves = self._vows.shelves[len(old) :]

    def recall_from(self, second: int) -> None:
        """Make sure that `pricing` is right from this second on."""
        if second < self._horizon:
            self._recall(second)

    def has_forgotten(self, product: str, second: int) -> bool:
        """Whether announcements that may have priced this second, or later ones, have expired."""
        base, first = self._vows.base, self.account.first_versions[product]
        floor, kept = base.kept.get(product, (first, []))
        return second < base.second and sum(first <= v < floor for v in kept) < floor - first

    def _recall(self, second: int = 0) -> None:
        """Bring back from the ledger what was set aside, as far as this second needs."""
        vows = self._vows
        vows.shelves = [shelf for shelf in vows.shelves if shelf.second <= second]
        shelf = vows.shelves[-1] if vows.shelves else vows.base
        for product in self.receiver.histories.keys() - self.account.first_versions.keys():
            del self.receiver.histories[product]  # its contract was cancelled by a revocation
        for product, first in self.account.first_versions.items():
            history = self.receiver.histories.setdefault(product, History())
            history.vows = vows.products.setdefault(product, history.vows)
            history.floor, versions = shelf.kept.get(product, (first, []))
            self.receiver.restore(self._ledger.announcements(product, history.floor, versions))
        self.receiver.restore(self._ledger.messages(Kind.SUCCESSION, Kind.KEYRING, Kind.LISTING))
        self._pricing.clear()
        self._horizon = shelf.second if vows.shelves else 0

    def _reprice(self, change: Announcement) -> None:
        second = change.effective
        if change.repairs_from is not None:
            second = min(second, self.first_unrated(change.repairs_from))
        self._reprice_from(second)

    def _reprice_from(self, second: int) -> None:
        self._pricing.clear()
        self.recall_from(second)
        self.on_reprice(second)

    def _apply(self, events: list[Event]) -> None:
        changed: list[Announcement] = []
        removed: list[int] = []
        for event in events:
            match event:
                case Keepsake():
                    self._ledger.keep(event)
                case Change(_, announcement):
                    changed.append(announcement)
                case Removal(product, announcement):
                    self._ledger.forget(Kind.ANNOUNCEMENT, product, announcement.version)
                    removed.append(announcement.reaches_back_to)
                case Arrival(digest, data):
                    self._ledger.add_bundle(digest, data)
                    held = (e for p in self.receiver.histories for e in self.receiver.schedule(p))
                    changed += [each for each in held if each.bundle == digest]
                case Flag(reason, _):
                    self.refusals[reason] += 1
        if removed:
            self._recall()  # what they had superseded may have been set aside
            self._reprice_from(min(removed))
        for each in changed:
            self._reprice(each)
        for event in events:
            self.on_event(event)
