"""Signing changes to a product: publish, repair, adjust and withdraw."""

from collections.abc import Mapping
from dataclasses import dataclass

from msgspec.structs import replace
from sqlalchemy import Connection, func, insert, select, update

from ..protocol.announcements import Announcement
from ..protocol.envelope import message_digest
from ..protocol.errors import Rejected, TollcastError
from ..protocol.fields import NO_DIGEST
from ..protocol.schedule import in_force, timeline
from ..protocol.text import check_name
from ..protocol.units import format_time
from ..tariffs.bundle import Bundle
from ..tariffs.check import check_tariff
from ..tariffs.sandbox import Sandbox
from . import schedule
from .directory import free_channel, product_row, relist
from .home import Home
from .store.schema import announcements, bundles, products

MAX_PRODUCTS = 250

_TRIAL_SECONDS = 5  # `--at now` has passed by the time that the tariff has been tried


@dataclass(frozen=True)
class Published:
    product: str
    announcement: Announcement
    before: Announcement | None  # what would have been in force without it


def publish(
    home: Home,
    product: str,
    bundle: Bundle,
    values: Mapping[str, str],
    at: int | None = None,
    repairs_from: int | None = None,
    reason: str = "",
) -> Published:
    """Put a tariff in force. A repair also rates what was left unrated since `repairs_from`."""
    check_name(product, "product")
    parameters = bundle.manifest.complete(values)
    try_out(bundle, parameters)
    with home.store.write() as db:
        is_new = _ensure_product(home, db, product)
        if schedule.bundle_data(db, bundle.digest) is None:
            db.execute(insert(bundles).values(digest=bundle.digest, data=bundle.data))
        draft = _Draft(home, db, product)
        # A new product has no listeners to wait for, and should be in force when they come.
        effective = draft.now if is_new and at is None else start_time(at, draft.now)
        announcement = installation(
            bundle,
            parameters,
            epoch=draft.signer.epoch,
            version=draft.version,
            issued=draft.now,
            effective=effective,
            repairs_from=repairs_from,
        )
        return draft.commit(announcement, reason)


def adjust(
    home: Home, product: str, values: Mapping[str, str], at: int | None = None, reason: str = ""
) -> Published:
    """Sign the complete parameter set: `values`, and the rest as they will be at that time."""
    with home.store.read() as db:
        tried = schedule.current(home, db, product, at or home.now() + 1)
        bundle = schedule.bundle_of(db, tried)
    # The trial runs outside the write, which would hold up every report meanwhile.
    try_out(bundle, bundle.manifest.complete(values, tried.parameters))
    with home.store.write() as db:
        draft = _Draft(home, db, product)
        effective = start_time(at, draft.now)
        base = in_force(draft.changes, effective)
        if base is None:
            raise TollcastError(f"{product} has no tariff at {format_time(effective)} to adjust.")
        if base.bundle != bundle.digest:
            raise TollcastError(f"{product} has just been given {base.tariff}. Adjust it again.")
        return draft.commit(adjustment(draft.restamp(base), bundle, values, effective), reason)


def withdraw(home: Home, product: str, version: int | None = None, reason: str = "") -> Published:
    """Cancel a change that has not started. Without a version, there must be just one."""
    with home.store.write() as db:
        draft = _Draft(home, db, product)
        pending = [each for each in draft.changes if each.effective > draft.now]
        chosen = [each for each in pending if version in (None, each.version)]
        if len(chosen) != 1:
            named = f"Version {version} of {product} is not waiting to start. " if version else ""
            waiting = ", ".join(f"{e.version} ({format_time(e.effective)})" for e in pending)
            choice = (
                f"Name one of: {waiting}." if pending else f"{product} has no scheduled change."
            )
            raise TollcastError(named + choice)
        target = chosen[0]
        if rest := [e.version for e in pending if e.installed == target.version != e.version]:
            raise TollcastError(f"Withdraw version {rest[0]} first: it adjusts {target.version}.")
        cancel = replace(draft.restamp(target), action="withdraw", withdraws=target.version)
        return draft.commit(cancel, reason)


def start_time(at: int | None, now: int) -> int:
    """The next whole second at the soonest, which gives agents time to hear of it."""
    if at is not None and at < now - _TRIAL_SECONDS:
        raise TollcastError(f"{format_time(at)} has passed. A change cannot reach back.")
    return max(at or 0, now + 1)


def installation(
    bundle: Bundle,
    parameters: dict[str, str],
    *,
    epoch: int,
    version: int,
    issued: int,
    effective: int,
    repairs_from: int | None,
) -> Announcement:
    return Announcement(
        epoch=epoch,
        version=version,
        action="publish" if repairs_from is None else "repair",
        issued=issued,
        effective=effective,
        tariff=bundle.manifest.name,
        bundle=bundle.digest,
        parameters=parameters,
        installed=version,
        installed_at=effective,
        repairs_from=None if repairs_from is None else min(repairs_from, effective),
    )


def adjustment(
    base: Announcement, bundle: Bundle, values: Mapping[str, str], effective: int
) -> Announcement:
    """`base` must already bear the new version."""
    parameters = bundle.manifest.complete(values, base.parameters)
    return replace(
        base, action="adjust", effective=effective, parameters=parameters, repairs_from=None
    )


def try_out(bundle: Bundle, parameters: Mapping[str, str]) -> None:
    with Sandbox() as sandbox:
        check_tariff(sandbox.load(bundle), parameters, {})


def _ensure_product(home: Home, db: Connection, product: str) -> bool:
    """Returns whether it had to be made."""
    if db.scalar(select(products.c.name).filter_by(name=product)):
        return False
    if db.execute(select(func.count()).select_from(products)).scalar_one() >= MAX_PRODUCTS:
        raise TollcastError(f"A provider has at most {MAX_PRODUCTS} products.")
    channel = free_channel(home, db)
    db.execute(
        insert(products).values(
            name=product,
            channel_group=channel.address,
            channel_port=channel.port,
            version=0,
            listing=b"",
            settled_version=0,
            settled_at=0,
        )
    )
    return True


class _Draft:
    """The next version of a product, while its row is locked."""

    def __init__(self, home: Home, db: Connection, product: str) -> None:
        self._home, self._db, self._product = home, db, product
        row = product_row(db, product, lock=True)
        self.version: int = row.version + 1
        # Read after the lock, so that no receipt which missed this change can be dated after it.
        self.now: int = max(home.now(), row.settled_at)
        self.signer = home.signer(db)
        self.changes = timeline(schedule.recent(home, db, product))
        if self.now >= (expires := self.signer.keyring.current.expires):
            raise TollcastError(
                f"The signing key expired at {format_time(expires)}. "
                "Run `tollcast provider keys rotate`."
            )

    def restamp(self, base: Announcement) -> Announcement:
        return replace(base, epoch=self.signer.epoch, version=self.version, issued=self.now)

    def commit(self, announcement: Announcement, reason: str) -> Published:
        db, product = self._db, self._product
        last = select(announcements.c.data).filter_by(product=product, version=self.version - 1)
        previous = db.scalar(last)
        announcement = replace(
            announcement, previous=message_digest(previous) if previous else NO_DIGEST
        )
        try:
            data = self.signer.sign(announcement, product)
        except Rejected as error:
            raise TollcastError(
                f"The parameters are too long to fit one datagram: {error.detail}."
            ) from None
        db.execute(
            insert(announcements).values(
                product=product,
                version=self.version,
                effective=announcement.effective,
                data=data,
                reason=reason,
            )
        )
        settled = in_force(timeline([*self.changes, announcement]), self.now)
        db.execute(
            update(products)
            .filter_by(name=product)
            .values(
                version=self.version,
                settled_version=settled.version if settled else 0,
                settled_at=self.now,
            )
        )
        relist(self._home, db, product)
        return Published(product, announcement, in_force(self.changes, announcement.effective))
