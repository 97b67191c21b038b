"""`tollcast agent status` and `top`."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from ...protocol.errors import TollcastError
from ...protocol.units import format_bytes, format_duration
from ..options import agent_folder, json_option, theme_option
from ..output import EXIT_FINDING, EXIT_INCONCLUSIVE, print_fields, print_json, say


@click.command()
@click.option("--line", is_flag=True, help="Print one line, for a status bar.")
@click.option(
    "--check",
    is_flag=True,
    help="Exit with 1 if the budget is used up, the forecast is over it, seconds are unrated or "
    "no interface is metered, and else with 3 if the daemon is stopped.",
)
@agent_folder
@json_option
def status(line: bool, check: bool, folder: Path, as_json: bool) -> int:
    """Show the tariff in force, this period's cost and its forecast.

    While the daemon is stopped, this shows what the ledger holds.

    \b
    Examples:
      tollcast agent status
      tollcast agent status --line
      tollcast agent status --check >/dev/null && start-the-backup
    """
    from ...agent import wording
    from ...agent.remote import read_status

    if line and as_json:
        raise TollcastError("Give --line or --json, not both.")
    found = read_status(folder)
    findings = wording.findings(found)
    if as_json:
        print_json({**found, "findings": [each._asdict() for each in findings]})
    elif line:
        say(wording.one_line(found))
    else:
        print_fields([*_fields(found), *(("Attention", each.text) for each in findings)])
    if check and findings:
        return EXIT_FINDING
    return EXIT_INCONCLUSIVE if check and not found["running"] else 0


def _fields(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from ...agent import wording

    period, health, currency = found["period"], found["health"], found["currency"]
    meter = f"{found['meter']} meter on {found['interface'] or 'no interface'}"
    meter += " (approximate)" if found["approximate"] else ""
    yield "Agent", f"running, {meter}" if found["running"] else "not running"
    yield "Customer", f"{found['customer']}, with {found['provider']}"
    if end := wording.contract_end(found):
        yield "", end
    for product in found["products"]:
        tariff = f"{product['tariff']} v{product['version']}" if product["tariff"] else "no tariff"
        yield "Product", f"{product['product']}: {tariff}"
        notes = wording.coming_change(product, found["time"]), wording.held_back(product)
        yield from (("", note) for note in notes if note)
    yield "Period", f"{wording.row_label(period, 'period', found)} ({found['timezone']})"
    yield "In", f"{format_bytes(period['bytes_in'])}, {period['packets_in']:,} packets"
    yield "Out", f"{format_bytes(period['bytes_out'])}, {period['packets_out']:,} packets"
    if period["free"]:
        yield "Free", wording.free_traffic(found)
    if period["gap_seconds"]:
        yield "Gaps", format_duration(period["gap_seconds"])
    yield "Charge", wording.money(period["charge"], currency)
    if found["so_far"]["total"] != period["charge"]:
        yield "So far", f"{wording.money(found['so_far']['total'], currency)}, with fees and gaps"
    yield "Forecast", wording.forecast_text(found)
    for problem in found["forecast"]["problems"] if found["forecast"] else ():
        yield "", problem
    for limit in found["budget"]["limits"] if found["budget"] else ():
        yield "Budget", wording.limit_used(limit, currency)
    if problem := health.get("provider_problem"):
        yield "Provider", f"{problem} {health['queued_reports']:,} reports wait."
    yield from (("Provider", text) for text in health["provider_notices"])


@click.command()
@theme_option
@agent_folder
def top(theme: str | None, folder: Path) -> int:
    """Watch traffic and its cost live. Closing the screen never stops the billing.

    It waits for the daemon if that is stopped. Press ? for the keys.

    \b
    Examples:
      tollcast agent top
      sudo tollcast agent top --theme light
    """
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise TollcastError("This needs a terminal. In a pipe, use `tollcast agent status`.")
    if not folder.is_dir():
        from ...agent.home import require_enrolled

        require_enrolled(folder)
    from ...agent.screen.app import Top

    app = Top(folder, theme)
    app.run()
    return app.return_code or 0
