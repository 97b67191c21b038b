"""`tollcast provider audits`."""

from dataclasses import asdict
from datetime import UTC
from decimal import Decimal
from pathlib import Path

import click

from ...protocol.errors import TollcastError
from ...protocol.money import parse_number, plain, readable
from ...protocol.text import quoted
from ...protocol.units import format_duration, format_time, parse_seconds, parse_time
from ..audit_output import html_option, print_audit, print_audits, write_page
from ..options import json_option, provider_folder
from ..output import EXIT_FINDING, print_fields, print_json, print_table, say, warn

_VERDICTS = "consistent under-reported miscalculated withheld over-reported inconclusive".split()


@click.group()
def audits() -> None:
    """See the audits, steer the sample, and plan how large it should be.

    \b
    Examples:
      tollcast provider audits list --verdict under-reported
      tollcast provider audits add alice
      tollcast provider audits plan --rate 0.1% --gain 20
    """


@audits.command("list")
@click.argument("customer", required=False)
@click.option("--verdict", type=click.Choice(_VERDICTS), help="Only audits with this verdict.")
@click.option(
    "--limit",
    type=click.IntRange(1, 100_000),
    default=50,
    show_default=True,
    help="The most to list.",
)
@provider_folder
@json_option
def list_(
    customer: str | None, verdict: str | None, limit: int, folder: Path, as_json: bool
) -> None:
    """List the stored audits, newest first.

    \b
    Example:
      tollcast provider audits list alice
    """
    from ...provider.audit import records
    from ...provider.home import Home

    with Home(folder) as home:
        listed, added = (
            records.list_audits(home, customer, verdict, limit),
            records.added_customers(home),
        )
    if as_json:
        print_json({"audits": listed, "added": added})
        return
    if listed:
        print_audits(listed)
    else:
        say(
            "There are no such audits. `tollcast audit` makes one, and so does a tap: see "
            "audit.interface."
        )
    if added:
        say(f"\nAdded to the coming windows: {', '.join(f'{n} ({w})' for n, w in added.items())}")


@audits.command()
@click.argument("number", type=click.IntRange(1))
@html_option
@provider_folder
@json_option
def show(number: int, html: Path | None, folder: Path, as_json: bool) -> None:
    """Show what one audit found.

    \b
    Example:
      tollcast provider audits show 12 --html alice.html
    """
    from ...provider.audit.records import audit_details
    from ...provider.home import Home

    with Home(folder) as home:
        details = audit_details(home, number)
    if as_json:
        print_json(details)
    else:
        print_audit(details)
    if html is not None:
        write_page(html, details)


@audits.command()
@click.argument("customer")
@click.option(
    "--windows",
    type=click.IntRange(0, 100_000),
    default=1,
    show_default=True,
    help="For how many windows. 0 takes the customer out again.",
)
@provider_folder
@json_option
def add(customer: str, windows: int, folder: Path, as_json: bool) -> None:
    """Have the daemon's tap audit a customer, from the next window on.

    \b
    Example:
      tollcast provider audits add alice --windows 12
    """
    from ...provider.audit.sampling import add_customer
    from ...provider.home import Home

    with Home(folder) as home:
        customer, config = add_customer(home, customer, windows), home.config.audit
    if windows and not config.interface:
        warn(
            "There is no tap here. Set audit.interface in provider.toml, on the node that has one."
        )
    if as_json:
        print_json({"customer": customer, "windows": windows})
    elif windows:
        span = format_duration(windows * config.window_seconds)
        say(f"{customer} will be audited for {span}, from the next window on.")
    else:
        say(f"{customer} is audited only when the sample draws it.")


@audits.command()
@click.option("--day", default="-1d", help="A UTC date, such as 2027-01-31. [default: yesterday]")
@provider_folder
@json_option
def check(day: str, folder: Path, as_json: bool) -> int:
    """Reveal a past day's key, and check that its audits are those that the key draws.

    For a day that is not over, it prints only the key's SHA-256, to publish in advance.

    \b
    Examples:
      tollcast provider audits check
      tollcast provider audits check --day +1d
    """
    from ...provider.audit.sampling import check_day
    from ...provider.home import Home

    with Home(folder) as home:
        result = check_day(home, parse_time(day, home.now(), UTC))
    if as_json:
        print_json(result)
    else:
        key = result["key"] or "secret until the day is over"
        print_fields(
            [("Day", f"{result['day']} UTC"), ("Commitment", result["commitment"]), ("Key", key)]
        )
        for each in result["faults"]:
            say(f"{format_time(each['start'], UTC)}: {each['customer']} {each['text']}.")
        if result["key"] and not result["faults"]:
            windows = result["windows"]
            made = sum(len(each["customers"]) for each in windows)
            say(f"\nWindows drawn: {len(windows):,}. Audits: {made:,}. They agree with the key.")
    return EXIT_FINDING if result["faults"] else 0


@audits.command()
@click.option(
    "--rate", metavar="SHARE", help="Each customer's chance in each window. [default: audit.rate]"
)
@click.option("--window", metavar="DURATION", help="A window's length. [default: audit.window]")
@click.option(
    "--cheating",
    metavar="SHARE",
    multiple=True,
    default=("100%", "10%", "1%"),
    show_default=True,
    help="The share of windows in which a customer cheats.",
)
@click.option(
    "--detection",
    metavar="SHARE",
    default="99%",
    show_default=True,
    help="How often an audit of such a window catches it.",
)
@click.option(
    "--target",
    metavar="SHARE",
    default="95%",
    show_default=True,
    help="Also give the rate that catches this many within a month.",
)
@click.option("--gain", metavar="AMOUNT", help="What cheating saves the customer in a month.")
@provider_folder
@json_option
def plan(
    rate: str | None,
    window: str | None,
    cheating: tuple[str, ...],
    detection: str,
    target: str,
    gain: str | None,
    folder: Path,
    as_json: bool,
) -> None:
    """Work out how likely a cheat is to be caught within 30 days, and what penalty deters it.

    The penalty comes on top of paying what was evaded. It needs no provider.

    \b
    Example:
      tollcast provider audits plan --rate 0.1% --cheating 25% --gain 20
    """
    from ...provider.audit import planner
    from ...provider.audit.config import AuditConfig
    from ...provider.config import CONFIG_FILE, ProviderConfig
    from ...runtime.config import read_config

    path = folder / CONFIG_FILE
    config = read_config(path, ProviderConfig).audit if path.exists() else AuditConfig()
    chance = float(config.rate) if rate is None else _share(rate, "--rate")
    seconds = config.window_seconds if window is None else int(parse_seconds(window, "--window"))
    if not 1 <= seconds <= planner.MONTH_SECONDS:
        raise TollcastError("--window is from 1 second to 30 days.")
    saved = None if gain is None else parse_number(gain, "--gain")
    if saved is not None and saved < 0:
        raise TollcastError("--gain cannot be negative.")
    odds = _share(detection, "--detection"), _share(target, "--target")
    outlooks = [
        planner.plan(chance, seconds, _share(each, "--cheating"), *odds, saved) for each in cheating
    ]
    per_month = chance * planner.MONTH_SECONDS / seconds
    if as_json:
        cases = [
            asdict(o) | {"penalty": None if o.penalty is None else plain(o.penalty)}
            for o in outlooks
        ]
        print_json(
            {
                "rate": chance,
                "window_seconds": seconds,
                "audits_per_month": per_month,
                "cases": cases,
            }
        )
        return
    say(
        f"At {_percent(chance)} of {format_duration(seconds)} windows, a customer is audited "
        f"{per_month:,.2f} times in 30 days.\n"
    )
    rows = [
        (
            f"{_percent(each.cheating)} of the time",
            "over 99.99%" if each.caught > 0.9999 else _percent(each.caught),
            "never" if each.median_days is None else format_duration(each.median_days * 86400),
            _penalty(each.penalty_factor, each.penalty),
            "out of reach" if each.rate_for_target is None else _percent(each.rate_for_target),
        )
        for each in outlooks
    ]
    headings = ["Cheats", "Caught in 30 days", "Half are caught in", "Penalty that deters"]
    print_table([*headings, f"Rate for {_percent(odds[1])}"], rows, ">>>>>")


def _share(text: str, what: str) -> float:
    cleaned = text.strip()
    share = parse_number(cleaned.removesuffix("%"), what) / (100 if cleaned.endswith("%") else 1)
    if not 0 <= share <= 1:
        raise TollcastError(f"{what}: {quoted(text)} is not a share. Write it like 0.05 or 5%.")
    return float(share)


def _percent(share: float) -> str:
    return f"{share * 100:.4g}%"


def _penalty(factor: float | None, amount: Decimal | None) -> str:
    if factor is None:
        return "none does"
    if factor < 0.001:
        return "any does"
    return f"{factor:.3g} × the gain" if amount is None else readable(amount)
