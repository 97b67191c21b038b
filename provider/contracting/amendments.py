"""Changing and ending contracts. Each change is a new signed version, and never reaches back."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from dataclasses import replace as replace_fields
from decimal import Decimal

from msgspec.structs import replace
from sqlalchemy import Connection

from ...protocol.contract import Contract, Subscription, contract_at
from ...protocol.errors import TollcastError
from ...protocol.text import quoted
from ...protocol.units import format_duration, format_time, parse_time, time_zone
from ..accounts import all_contracts, contracts_of, known_customer, versions_from
from ..billing.proposals import open_proposals, set_proposal_notice
from ..home import Home
from ..papers import store_contract
from .contract_changes import describe_changes, harms
from .contracts import (
    Offer,
    check_not_ended,
    checked_prefixes,
    checked_zones,
    own_endpoints,
    subscribe,
)
from .shelf import Shelf, shelves_for, try_terms

_FIXED = {"billing_day": "billing day", "timezone": "time zone", "currency": "currency"}
_CONTRACTS_PER_WRITE = 100  # reports wait while these are signed

_Edit = Callable[[Contract, int], Contract]  # from a version and the second that it is to start


@dataclass(frozen=True)
class Timing:
    """`when` is a time in the contract's zone, `next-period`, or None for as soon as allowed."""

    when: str | None = None
    agreed: bool = False  # the customer has waived the notice
    dry_run: bool = False


@dataclass(frozen=True)
class Amendment:
    contract: Contract  # the first of the new versions
    effective: int
    changes: list[str]
    waits_for_notice: bool
    prices_whole_period: bool = False  # its terms decide the fees of the period that it starts in


def change_contract(
    home: Home, customer: str, offer: Offer, timing: Timing, clear: Collection[str] = ()
) -> Amendment:
    """Products and addresses that are given replace the old. Terms, caps and zones join them.

    `clear` names what to empty first: addresses, zones, terms, caps or ecn-only.
    """
    with home.store.read() as db:
        held, trial = _running(home, db, customer), replace_fields(timing, dry_run=True)
        preview = _amend(home, db, held, _edit_for(home, db, held, offer, clear), trial)
        shelves = shelves_for(home, db, preview.contract.products, preview.effective)
    if offer.terms:
        try_terms(preview.contract.subscriptions, shelves)
    if timing.dry_run:
        return preview
    with home.store.write() as db:
        held = _running(home, db, customer)
        return _amend(home, db, held, _edit_for(home, db, held, offer, clear), timing)


def apply_proposals(home: Home, customer: str, product: str | None, timing: Timing) -> Amendment:
    """Take the terms that tariffs proposed on the customer's newest invoice."""
    with home.store.read() as db:
        proposed = open_proposals(db, _running(home, db, customer)[-1])
    chosen = [each for each in proposed if product in (None, each.product)]
    if not chosen:
        raise TollcastError(
            f"No new terms are proposed for {quoted(customer)}"
            f"{f' on {quoted(product)}' if product else ''}. "
            "A tariff proposes them when `tollcast provider invoice` closes a period."
        )
    terms = {f"{p.product}.{name}": value for p in chosen for name, value in p.terms.items()}
    return change_contract(home, customer, Offer({}, terms=terms), timing)


def end_contract(home: Home, customer: str, timing: Timing) -> Amendment:
    with home.store.write() as db:
        held, now = _running(home, db, customer), home.now()
        is_sooner = held[-1].end is None or (_asked(held, timing, now) or 0) < held[-1].end
        end, waits = _effective(held, timing, ["ends it"] if is_sooner else [], now)
        if timing.when is None:
            end = min(end, held[-1].end or end)
        # Hosts learn of the end at once, and changes that were to come after it are dropped.
        kept = [
            each for each in versions_from(held, now + 1) if each.start <= max(end - 1, now + 1)
        ]
        new = _issue(home, db, held, [replace(each, end=end) for each in kept], now + 1, timing)
        return Amendment(new, end, describe_changes(kept[0], new), waits)


def cancel_scheduled(home: Home, customer: str, dry_run: bool = False) -> Amendment:
    """Keep the contract as it is now: drop its end, and the changes that have not started."""
    with home.store.write() as db:
        held, start = _running(home, db, customer), home.now() + 1
        kept = replace(contract_at(held, start), end=None)
        if len(versions_from(held, start)) == 1 and held[-1].end is None:
            raise TollcastError(f"Nothing is scheduled for {quoted(kept.customer)}.")
        new = _issue(home, db, held, [kept], start, Timing(dry_run=dry_run))
        return Amendment(new, start, describe_changes(held[-1], new), False)


def refresh_endpoints(home: Home, dry_run: bool = False) -> list[str]:
    """Give every contract the addresses of the provider's url. Returns whose were changed."""
    fresh = {"endpoints": own_endpoints(home), "directory": home.directory}

    def is_behind(held: Sequence[Contract], start: int) -> bool:
        if held[-1].end is not None and held[-1].end <= start:
            return False
        return any(replace(each, **fresh) != each for each in versions_from(held, start))

    with home.store.read() as db:
        behind = sorted(
            n for n, held in all_contracts(db).items() if is_behind(held, home.now() + 1)
        )
    for first in range(0, 0 if dry_run else len(behind), _CONTRACTS_PER_WRITE):
        with home.store.write() as db:
            for name in behind[first : first + _CONTRACTS_PER_WRITE]:
                held, start = contracts_of(db, name), home.now() + 1
                if is_behind(held, start):
                    edited = [replace(each, **fresh) for each in versions_from(held, start)]
                    _issue(home, db, held, edited, start, Timing())
    return behind


def _running(home: Home, db: Connection, customer: str) -> list[Contract]:
    held = contracts_of(db, known_customer(db, customer))
    check_not_ended(held, home.now() + 1)
    return held


def _amend(
    home: Home, db: Connection, held: Sequence[Contract], edit: _Edit, timing: Timing
) -> Amendment:
    """Changes that are already scheduled stay, and take this one along."""
    now = home.now()
    soonest = _asked(held, timing, now) or now + 1
    pairs = [(old, edit(old, soonest)) for old in versions_from(held, soonest)]
    moves_fees = any(
        Shelf(home, db, each.product, soonest).has_period_fees
        for old, new in pairs
        for each in new.subscriptions
        if (old.subscription(each.product) or each).terms != each.terms
    )
    harmful = [harm for pair in pairs for harm in harms(*pair)]
    start, waits = _effective(held, timing, harmful, now, moves_fees)
    if (end := held[-1].end) is not None and start >= end:
        raise TollcastError(
            f"The contract ends at {_local(held, end)}, before this change could start."
        )
    old = versions_from(held, start)
    edited = [edit(each, max(start, each.start)) for each in old]
    changes = next(filter(None, map(describe_changes, old, edited)), None)
    if changes is None:
        raise TollcastError(f"That changes nothing in the contract of {quoted(old[0].customer)}.")
    new = _issue(home, db, held, edited, start, timing)
    if not timing.dry_run:
        set_proposal_notice(db, new.customer, open_proposals(db, edited[-1]))
    is_midway = new.period_at(start).start < start
    return Amendment(new, start, changes, waits, moves_fees and is_midway)


def _issue(
    home: Home,
    db: Connection,
    held: Sequence[Contract],
    edited: Sequence[Contract],
    start: int,
    timing: Timing,
) -> Contract:
    """The highest version that has started holds, so these take over from all that are held."""
    versions = [
        replace(each, version=number, start=max(start, each.start))
        for number, each in enumerate(edited, held[-1].version + 1)
    ]
    for each in () if timing.dry_run else versions:
        store_contract(home, db, each)
    return versions[0]


def _asked(held: Sequence[Contract], timing: Timing, now: int) -> int | None:
    if timing.when is None:
        return None
    if timing.when.strip() == "next-period":
        return held[0].period_at(now).end
    second = parse_time(timing.when, now, time_zone(held[0].timezone))
    if second < now:
        raise TollcastError(
            f"{_local(held, second)} is past, and hosts refuse a contract that changes the past. "
            "To make up for past charges, use `tollcast provider contract credit`."
        )
    return max(second, now + 1)


def _effective(
    held: Sequence[Contract],
    timing: Timing,
    harmful: Sequence[str],
    now: int,
    moves_fees: bool = False,
) -> tuple[int, bool]:
    """When a change starts, and whether that was put off for the customer's notice."""
    notice = contract_at(held, now + 1).notice_seconds if harmful and not timing.agreed else 0
    earliest, asked = now + max(1, notice), _asked(held, timing, now)
    if notice and moves_fees:  # fees reach back to their period's start, which must be late enough
        earliest = held[0].period_at(earliest - 1).end
    if asked is not None and asked < earliest:
        raise TollcastError(
            f"The contract promises {format_duration(notice)} of notice, and this {harmful[0]}. "
            f"The earliest time is {_local(held, earliest)}. "
            "If the customer has agreed to a sooner one, add --agreed."
        )
    return asked or earliest, asked is None and notice > 1


def _local(held: Sequence[Contract], second: int) -> str:
    return format_time(second, time_zone(held[0].timezone))


def _edit_for(
    home: Home, db: Connection, held: Sequence[Contract], offer: Offer, clear: Collection[str]
) -> _Edit:
    for field, what in _FIXED.items():
        if offer.options.get(field, getattr(held[0], field)) != getattr(held[0], field):
            raise TollcastError(
                f"A contract's {what} cannot change, as its periods and invoices rest on it. "
                "End the contract, and invite the customer under a new name."
            )
    first_versions = {s.product: s.first_version for each in held for s in each.subscriptions}

    def merged(old: Contract, given: Subscription) -> Subscription:
        kept = old.subscription(given.product) or given
        terms: dict[str, str] = {} if "terms" in clear else kept.terms
        caps: dict[str, Decimal] = {} if "caps" in clear else kept.caps
        return replace(
            given,
            first_version=first_versions.get(given.product, given.first_version),
            terms=terms | given.terms,
            caps=caps | given.caps,
            ecn_only=given.ecn_only or (kept.ecn_only and "ecn-only" not in clear),
        )

    def edit(old: Contract, start: int) -> Contract:
        products = offer.products or {each.product: each.classes for each in old.subscriptions}
        shelves = shelves_for(home, db, products, start)
        given = subscribe(replace_fields(offer, products=products), shelves)
        addresses = () if "addresses" in clear else old.addresses
        edited = replace(
            old,
            subscriptions=tuple(merged(old, each) for each in given),
            addresses=checked_prefixes(offer.addresses) or addresses,
            zones=({} if "zones" in clear else old.zones) | checked_zones(offer.zones),
            **offer.options,
        )
        edited.__post_init__()  # not every release of msgspec runs it on `replace`
        return edited

    return edit
