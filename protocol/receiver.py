"""The receiver's state machine: bytes and the time go in; events or a named rejection come out."""

from collections.abc import Iterable
from dataclasses import dataclass

from .announcements import MAX_BUNDLE_BYTES, Announcement, Keyring, Listing, Piece, Succession
from .envelope import Envelope, Kind, Signed
from .errors import Reason, Rejected
from .history import History
from .keys import sha256
from .reassembly import Reassembly
from .reports import Receipt
from .schedule import on_air
from .trust import Trust

_MAX_REMEMBERED = 4096


@dataclass(frozen=True)
class Keepsake:
    """A message that must outlive a restart. It replaces any other with the same three keys."""

    kind: Kind
    product: str
    number: int
    data: bytes


@dataclass(frozen=True)
class Change:
    """An announcement joined the schedule."""

    product: str
    announcement: Announcement


@dataclass(frozen=True)
class Removal:
    """An announcement turned out not to be the provider's, and left the schedule."""

    product: str
    announcement: Announcement


@dataclass(frozen=True)
class Arrival:
    """A bundle that the schedule names is now complete."""

    digest: bytes
    data: bytes


@dataclass(frozen=True)
class Flag:
    """A message was kept, but something about it is wrong."""

    reason: Reason
    detail: str


Event = Keepsake | Change | Removal | Arrival | Flag


class Receiver:
    """Follows the products in `histories`. The same messages come by multicast and by HTTP."""

    def __init__(self, trust: Trust, bundles: Iterable[bytes] = ()) -> None:
        self.trust = trust
        self.histories: dict[str, History] = {}
        self.neighbours: dict[str, Listing] = {}  # the directory's other products
        self.bundles = set(bundles)
        self._reassembly = Reassembly()
        # Repeats are most of what a channel carries, and are not worth a signature check each.
        self._settled: set[bytes] = set()

    def receive(self, data: bytes, now: int) -> list[Event]:
        envelope = self.trust.envelope(data)
        if sha256(data) in self._settled:
            return []
        match envelope.kind:
            case Kind.SUCCESSION:
                generation = self.trust.accept_succession(envelope).body.generation
                return [Keepsake(Kind.SUCCESSION, "", generation, data)]
            case Kind.KEYRING:
                return self._keyring(envelope)
            case Kind.LISTING | Kind.ANNOUNCEMENT | Kind.PIECE:
                if (history := self.histories.get(envelope.product)) is None:
                    if envelope.kind == Kind.LISTING:
                        return self._neighbour(envelope, now)
                    raise Rejected(Reason.WRONG_PRODUCT, f"a message for {envelope.product!r}")
                if envelope.kind == Kind.LISTING:
                    return self._listing(envelope, history, now)
                if envelope.kind == Kind.PIECE:
                    return self._piece(envelope, now)
                return self._announcement(envelope, history, now)
            case _:
                raise Rejected(Reason.WRONG_KIND, f"kind {envelope.kind} is not broadcast")

    def receive_bundle(self, data: bytes) -> list[Event]:
        """A whole bundle. The signed announcement that names its hash is what vouches for it."""
        if len(data) > MAX_BUNDLE_BYTES:
            raise Rejected(Reason.TOO_LARGE, f"a bundle of over {MAX_BUNDLE_BYTES} bytes")
        digest = sha256(data)
        if digest in self.bundles:
            return []
        if digest not in self.missing_bundles():
            raise Rejected(Reason.BAD_BUNDLE, "no announcement names this bundle's hash")
        self.bundles.add(digest)
        self._reassembly.discard(digest)
        return [Arrival(digest, data)]

    def note_receipt(self, receipt: Receipt) -> list[Event]:
        events: list[Event] = []
        for product in receipt.versions.keys() & self.histories.keys():
            history, version = self.histories[product], receipt.versions[product]
            events += [Removal(product, each) for each in history.mark(version, receipt.time)]
            if version < (highest := max(history.vows.marks)) and highest in history.held:
                detail = f"a receipt calls v{version} of {product} the newest, after v{highest}"
                events.append(Flag(Reason.ROLLBACK, detail))
        return events

    def schedule(self, product: str) -> list[Announcement]:
        held = (each.body for each in self.histories[product].held.values())
        return [each for each in held if self.counts(product, each)]

    def counts(self, product: str, announcement: Announcement) -> bool:
        """Whether it is neither backdated, nor voided by a revocation."""
        keyring, backdated = self.trust.keyring, self.histories[product].vows.backdated
        is_void = keyring is not None and keyring.voids(product, announcement)
        return not (is_void or announcement.version in backdated)

    def missing_bundles(self) -> set[bytes]:
        named = {each.bundle for product in self.histories for each in self.schedule(product)}
        return named - self.bundles

    def directory_fault(self, product: str, now: int) -> Reason | None:
        """Whether the directory has stopped keeping up, which is how a freeze attack looks."""
        history = self.histories[product]
        if history.listing is None or history.listing.expires <= now:
            return Reason.EXPIRED_DIRECTORY
        keyring = self.trust.keyring
        outdated = keyring is not None and history.listing.epoch < keyring.current.epoch
        if outdated or history.listing.version < history.acknowledged:
            return Reason.FROZEN_DIRECTORY
        return None

    def _keyring(self, envelope: Envelope) -> list[Event]:
        before = self.trust.keyring
        if (signed := self.trust.accept_keyring(envelope)) is None:
            self._settle(envelope.data)
            return []
        self._settled.clear()
        if before is not None and signed.body.revoked != before.revoked:
            # The thief may have signed receipts too.
            for history in self.histories.values():
                history.vows.marks.clear()
        return [Keepsake(Kind.KEYRING, "", 0, signed.data)]

    def _listing(self, envelope: Envelope, history: History, now: int) -> list[Event]:
        new, held = self.trust.open(envelope, Listing, now).body, history.listing
        self._check_epoch(envelope, new.epoch)
        if held is not None and (new.epoch, new.serial) < (held.epoch, held.serial):
            raise Rejected(
                Reason.ROLLBACK, f"a replayed directory entry for {envelope.product} v{new.version}"
            )
        if new.expires <= now:
            raise Rejected(Reason.EXPIRED_DIRECTORY, f"the entry for {envelope.product} is too old")
        if new == held:
            return []
        if held is not None and (new.epoch, new.serial) == (held.epoch, held.serial):
            raise Rejected(Reason.CONFLICT, f"a second directory entry numbered {new.serial}")
        return [
            *(Removal(envelope.product, each) for each in history.list_as(new)),
            Keepsake(Kind.LISTING, envelope.product, 0, envelope.data),
        ]

    def _neighbour(self, envelope: Envelope, now: int) -> list[Event]:
        listing = self.trust.open(envelope, Listing, now).body
        if len(self.neighbours) >= _MAX_REMEMBERED:
            self.neighbours.clear()
        self.neighbours[envelope.product] = listing
        self._settle(envelope.data)
        return []

    def _announcement(self, envelope: Envelope, history: History, now: int) -> list[Event]:
        signed = self.trust.open_past(envelope, Announcement)
        new, product = signed.body, signed.product
        self._check_epoch(envelope, new.epoch)
        held = history.held.get(new.version)
        if held is not None and held.digest == signed.digest:
            # The provider takes a change off the air shortly before its successor starts.
            if new in on_air(self.schedule(product), now + 1):
                return []
            if new.version in history.vows.backdated:
                raise _backdated(signed)
            raise _rollback(signed)
        is_vouched = history.vouched_digest(new.version) == signed.digest
        if not is_vouched:
            self.trust.check_current(signed.signer, now)
            history.check_place(signed)
        if new.version < history.floor:
            raise _rollback(signed)

        # If the provider stands by a backdated change, it is held, so that the chain has no hole.
        if (backdated := history.is_backdated(new)) and not is_vouched:
            raise _backdated(signed)
        events: list[Event] = [Removal(product, each) for each in history.add(signed)]
        events.append(Keepsake(Kind.ANNOUNCEMENT, product, new.version, signed.data))
        if backdated:
            history.vows.backdated.add(new.version)
            return [*events, Flag(Reason.BACKDATED, _backdated(signed).detail)]
        if new.action == "adjust" and new.bundle not in self.bundles:
            detail = f"{product} v{new.version} adjusts {new.tariff}, which has not arrived yet"
            events.append(Flag(Reason.MISSED_TARIFF, detail))
        return [*events, Change(product, new)]

    def _piece(self, envelope: Envelope, now: int) -> list[Event]:
        piece = self.trust.open(envelope, Piece, now).body
        if piece.bundle in self.bundles:
            self._settle(envelope.data)
            return []
        bundle = self._reassembly.add(piece)
        # Pieces may overtake the announcement, but a whole bundle is kept only once it is named.
        wanted = bundle is not None and piece.bundle in self.missing_bundles()
        return self.receive_bundle(bundle) if bundle and wanted else []

    def _check_epoch(self, envelope: Envelope, claimed: int) -> None:
        if claimed != self.trust.certificate(envelope.signer).epoch:
            raise Rejected(Reason.MALFORMED, f"epoch {claimed} is not that of its key")

    def _settle(self, data: bytes) -> None:
        if len(self._settled) >= _MAX_REMEMBERED:
            self._settled.clear()
        self._settled.add(sha256(data))

    def restore(self, messages: Iterable[bytes]) -> None:
        """Take back keepsakes, in the order of their kind and number."""
        self._settled.clear()  # a neighbour may have become one of ours
        for data in messages:
            envelope = Envelope.read(data)
            if envelope.kind == Kind.SUCCESSION:
                succession = envelope.parse(Succession).body
                self.trust.root, self.trust.generation = succession.root, succession.generation
            elif envelope.kind == Kind.KEYRING:
                self.trust.install(envelope.parse(Keyring).body)
            elif (history := self.histories.get(envelope.product)) is None:
                continue
            elif envelope.kind == Kind.LISTING:
                history.listing = envelope.parse(Listing).body
            elif envelope.kind == Kind.ANNOUNCEMENT:
                signed = envelope.parse(Announcement)
                history.held[signed.body.version] = signed


def _rollback(signed: Signed[Announcement]) -> Rejected:
    detail = f"{signed.product} v{signed.body.version} was replayed after it was superseded"
    return Rejected(Reason.ROLLBACK, detail)


def _backdated(signed: Signed[Announcement]) -> Rejected:
    detail = f"{signed.product} v{signed.body.version} is dated before it was made known"
    return Rejected(Reason.BACKDATED, detail)
