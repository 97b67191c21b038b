"""Figures over all customers: who is on each product's current version, load and revenue."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from sqlalchemy import func, select

from ..protocol.contract import MAX_REPORT_SECONDS, contract_at
from ..protocol.envelope import decode, stored
from ..protocol.money import plain, total
from ..protocol.reports import Report
from ..protocol.schedule import broken_caps, due_under, in_force, timeline
from ..protocol.units import LAST_SECOND
from . import schedule
from .accounts import all_contracts
from .billing.flags import SILENT_INTERVALS, SLACK_SECONDS
from .home import Home
from .store.schema import BILLED, hosts, products, reports

MAX_HOSTS_READ = 2000  # a larger fleet is sampled; host ids are hashes, so the first are random

_STRAGGLERS = {"behind": "behind", "held": "held by a cap or notice", "unheard": "not heard from"}
_LONGEST_SILENCE_SECONDS = SILENT_INTERVALS * MAX_REPORT_SECONDS + SLACK_SECONDS


def count_adoption(home: Home) -> dict[str, dict[str, int]]:
    """For each product, the `version` in force, its `customers`, and how many have each standing.

    A customer is `held` on an older version by a cap or a notice period, `unheard` until a host
    reports, and `behind` while any host's last report did not know the version.
    """
    now = home.now()
    known: defaultdict[str, list[dict[str, int]]] = defaultdict(list)
    with home.store.read() as db:
        names = db.scalars(select(products.c.name)).all()
        current = {n: in_force(timeline(schedule.recent(home, db, n)), now) for n in names}
        contracts = [contract_at(each, now) for each in all_contracts(db).values()]
        heard = select(hosts.c.customer, hosts.c.versions).where(hosts.c.versions.is_not(None))
        for customer, versions in db.execute(heard.filter_by(revoked=None)):
            known[customer].append(decode(versions, dict[str, int]))
    counts = {name: Counter[str]() for name in names}
    for contract in contracts:
        for each in contract.subscriptions if now < (contract.end or LAST_SECOND) else ():
            change = current[each.product]
            versions = [host.get(each.product, 0) for host in known[contract.customer]]
            if change is None or not versions:
                standing = "unheard"
            elif broken_caps(change.parameters, each) or due_under(change, contract) > now:
                standing = "held"
            else:
                standing = "current" if min(versions) >= change.version else "behind"
            counts[each.product][standing] += 1
    return {
        name: {"version": change.version if change else 0, "customers": counts[name].total()}
        | {standing: counts[name][standing] for standing in ("current", *_STRAGGLERS)}
        for name, change in current.items()
    }


def describe_stragglers(counts: dict[str, int]) -> str:
    return ", ".join(f"{counts[key]:,} {word}" for key, word in _STRAGGLERS.items() if counts[key])


class _Rates:
    def __init__(self) -> None:
        self.bytes_in = self.bytes_out = 0.0
        self.charges: defaultdict[str, float] = defaultdict(float)

    def describe(self) -> dict[str, Any]:
        hourly = {c: plain(Decimal(f"{v * 3600:.6g}")) for c, v in sorted(self.charges.items())}
        return {
            "bytes_in_per_second": round(self.bytes_in),
            "bytes_out_per_second": round(self.bytes_out),
            "charge_per_hour": hourly,
        }


def measure_load(home: Home) -> dict[str, Any]:
    """The sum of the rates in each host's newest report, in all and by product."""
    now = home.now()
    active = hosts.c.revoked.is_(None) & (hosts.c.until > now - _LONGEST_SILENCE_SECONDS)
    sample = select(hosts.c.id, hosts.c.customer, hosts.c.until).where(active)
    sample = sample.order_by(hosts.c.id).limit(MAX_HOSTS_READ).subquery()
    # As a subquery, so that no planner walks every report of a host to find the newest.
    newest = select(reports.c.data).where(
        reports.c.host == sample.c.id, reports.c.end == sample.c.until, reports.c.status == BILLED
    )
    with home.store.read() as db:
        fleet = db.execute(select(func.count()).select_from(hosts).where(active)).scalar_one()
        rows = db.execute(select(sample.c.customer, newest.limit(1).scalar_subquery())).all()
        contracts = all_contracts(db, [customer for customer, _ in rows])
    scale, reporting = max(1, fleet / MAX_HOSTS_READ), 0
    overall, by_product = _Rates(), defaultdict[str, _Rates](_Rates)
    for customer, data in rows:
        if data is None:
            continue
        report = stored(data, Report).body
        contract = contract_at(contracts[customer], report.end)
        if now - report.end > SILENT_INTERVALS * contract.report_seconds + SLACK_SECONDS:
            continue
        reporting += 1
        weight = scale / sum(part.end - part.start for part in report.parts)
        for product, line in (each for part in report.parts for each in part.lines.items()):
            for rates in (overall, by_product[product]):
                rates.bytes_in += line.counts.bytes_in * weight
                rates.bytes_out += line.counts.bytes_out * weight
                rates.charges[contract.currency] += float(line.charge) * weight
    return {
        **overall.describe(),
        "hosts_reporting": round(reporting * scale),
        "sampled_hosts": MAX_HOSTS_READ if scale > 1 else None,
        "products": [{"name": name, **by_product[name].describe()} for name in sorted(by_product)],
    }


def sum_revenue(customers: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """The current periods of `overview.list_customers`, added up for each currency."""
    paying: defaultdict[str, list[dict[str, Any]]] = defaultdict(list)
    for each in customers:
        paying[each["currency"]].append(each)
    return [
        {
            "currency": currency,
            "customers": len(rows),
            "charge": plain(total(Decimal(row["charge"]) for row in rows)),
            **{
                n: sum(row[n] for row in rows) for n in ("bytes_in", "bytes_out", "unrated_seconds")
            },
        }
        for currency, rows in sorted(paying.items())
    ]
