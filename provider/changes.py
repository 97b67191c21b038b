"""A product's changes as its operator reads them: those that were signed, and one that may be."""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace
from sqlalchemy import select

from ..protocol.announcements import Announcement
from ..protocol.errors import TollcastError
from ..protocol.schedule import in_force, timeline
from ..protocol.text import check_name
from ..protocol.units import format_time
from ..tariffs.bundle import Bundle
from . import schedule
from .directory import product_row
from .home import Home
from .impact import warnings_for
from .overview import describe_change
from .publishing import adjustment, installation, start_time, try_out
from .store.schema import announcements, products


def list_changes(home: Home, product: str, limit: int) -> list[dict[str, Any]]:
    """The newest versions first, each with its `state`, its `reason` and what it altered."""
    now = home.now()
    with home.store.read() as db:
        first = product_row(db, product).version - limit + 1
        # One more, for the oldest to be compared with.
        signed = schedule.history(home, db, product, first - 1)
        older = [each for each in schedule.recent(home, db, product) if each.version < first - 1]
        why = select(*announcements.c["version", "reason"]).filter_by(product=product)
        reasons = {
            r.version: r.reason for r in db.execute(why.where(announcements.c.version >= first))
        }
    changes = timeline([*older, *signed])
    before = dict(zip((each.version for each in changes), [None, *changes], strict=False))
    current, withdrawn = in_force(changes, now), {each.withdraws for each in signed}

    def state(change: Announcement) -> str:
        if change.withdraws is not None:
            return "withdrawal"
        if change.version not in before:
            return "withdrawn" if change.version in withdrawn else "lapsed"
        return (
            "in force" if change is current else "scheduled" if change.effective > now else "past"
        )

    def base(change: Announcement) -> Announcement | None:
        if change.version in before:
            return before[change.version]
        # It never applied, so it is compared with what it would have followed when it was signed.
        known = [each for each in (*older, *signed) if each.version < change.version]
        return in_force(timeline(known), change.effective)

    return [
        describe_change(each)
        | {"state": state(each), "reason": reasons[each.version]}
        | {"summary": _summary(each, base(each))}
        for each in reversed(signed)
        if each.version >= first
    ]


def _summary(new: Announcement, old: Announcement | None) -> str:
    if new.withdraws is not None:
        return f"withdrew v{new.withdraws}"
    if new.action != "adjust":
        return new.tariff + (", as a repair" if new.action == "repair" else "")
    was = old.parameters if old and old.installed == new.installed else {}
    altered = [
        f"{name} {was[name]} → {value}" if was else f"{name} {value}"
        for name, value in new.parameters.items()
        if was.get(name) != value
    ]
    return ", ".join(altered) or "no value changed"


def preview_change(
    home: Home,
    product: str,
    bundle: Bundle | None,
    values: Mapping[str, str],
    at: int | None,
    repair: bool = False,
) -> dict[str, Any]:
    """What `publish` would sign now, or `adjust` if there is no bundle. Nothing is written."""
    check_name(product, "product")
    now = home.now()
    effective = start_time(at, now)
    with home.store.read() as db:
        newest = db.scalar(select(products.c.version).filter_by(name=product))
        is_new = newest is None and bundle is not None
        changes = [] if is_new else timeline(schedule.recent(home, db, product))
        version, before = (newest or 0) + 1, in_force(changes, effective)
        if bundle is not None:
            change = installation(
                bundle,
                bundle.manifest.complete(values),
                epoch=home.keyring(db).current.epoch,
                version=version,
                issued=now,
                effective=effective,
                repairs_from=0 if repair else None,
            )
        elif before is None:
            raise TollcastError(f"{product} has no tariff at {format_time(effective)} to adjust.")
        else:
            bundle = schedule.bundle_of(db, before)
            base = replace(before, version=version, issued=now)
            change = adjustment(base, bundle, values, effective)
    try_out(bundle, change.parameters)
    return {
        "new": describe_change(change),
        "old": before and describe_change(before),
        "warnings": warnings_for(home, product, change, bundle.manifest),
    }
