"""`tollcast provider products` and `load`."""

from decimal import Decimal
from pathlib import Path
from typing import Any

import click

from ...protocol.money import readable
from ...protocol.units import format_bytes, format_rate, format_time
from ..options import json_option, provider_folder
from ..output import print_fields, print_json, print_table, say


@click.command()
@click.argument("product", required=False)
@click.option(
    "--last",
    type=click.IntRange(1, 10**6),
    default=20,
    show_default=True,
    help="Versions to show in a product's history.",
)
@provider_folder
@json_option
def products(product: str | None, last: int, folder: Path, as_json: bool) -> None:
    """List the products, or show one with its parameters and history.

    Both say how many customers are on the current version.

    \b
    Examples:
      tollcast provider products
      tollcast provider products home --last 50
    """
    from ...provider.changes import list_changes
    from ...provider.figures import count_adoption
    from ...provider.home import Home
    from ...provider.overview import list_products

    with Home(folder) as home:
        history = None if product is None else list_changes(home, product, last)
        listed, counts = list_products(home), count_adoption(home)
    listed = [each | {"adoption": counts[each["name"]]} for each in listed]
    if history is not None:
        listed = [each | {"history": history} for each in listed if each["name"] == product]
    if as_json:
        print_json({"products": listed})
    elif history is not None:
        _print_product(listed[0])
    else:
        _print_products(listed)


def _share(product: dict[str, Any]) -> str:
    return f"{product['adoption']['current']:,} of {product['adoption']['customers']:,}"


def _print_products(listed: list[dict[str, Any]]) -> None:
    rows = [
        (
            each["name"],
            each["channel"],
            change["version"],
            change["tariff"],
            format_time(change["effective"]),
            _share(each) if change is each["in_force"] else "scheduled",
        )
        for each in listed
        for change in (each["in_force"], *each["scheduled"])
        if change
    ]
    print_table(["Product", "Channel", "Version", "Tariff", "From", "Customers on it"], rows, "<<>")


def _since(change: dict[str, Any]) -> str:
    """A withdrawal names the time of the change that it cancels, but holds at once."""
    return format_time(change["effective" if change["withdraws"] is None else "issued"])


def _print_product(product: dict[str, Any]) -> None:
    from ...provider.figures import describe_stragglers

    facts = [("Product", product["name"]), ("Channel", product["channel"])]
    if current := product["in_force"]:
        rest = describe_stragglers(product["adoption"])
        facts += [
            ("Customers", f"{_share(product)} on v{current['version']}{rest and f' ({rest})'}"),
            ("Tariff", current["tariff"]),
            *((f"  {name}", value) for name, value in current["parameters"].items()),
        ]
    print_fields(facts)
    say()
    rows = [
        (e["version"], _since(e), e["state"], e["summary"], e["reason"])
        for e in reversed(product["history"])
    ]
    print_table(["Version", "From", "State", "Change", "Reason"], rows, ">")


@click.command()
@provider_folder
@json_option
def load(folder: Path, as_json: bool) -> None:
    """Show the load and revenue: now by product, and for the current period.

    The rates come from each host's newest report. Charges are for usage alone.

    \b
    Example:
      tollcast provider load --json
    """
    from ...provider.figures import measure_load, sum_revenue
    from ...provider.home import Home
    from ...provider.overview import list_customers

    with Home(folder) as home:
        now, period = measure_load(home), sum_revenue(list_customers(home))
    if as_json:
        print_json({"load": now, "period": period})
        return
    overall: dict[str, Any] = {**now, "name": "All"}
    rates = [
        (
            each["name"],
            format_rate(each["bytes_in_per_second"]),
            format_rate(each["bytes_out_per_second"]),
            " + ".join(readable(Decimal(v), c) for c, v in each["charge_per_hour"].items()) or "0",
        )
        for each in (*now["products"], overall)
    ]
    print_table(["Now", "In", "Out", "An hour"], rates, "<>>>")
    sample = f", estimated from {now['sampled_hosts']:,}" if now["sampled_hosts"] else ""
    say(f"Hosts reporting: {now['hosts_reporting']:,}{sample}\n")
    sums = [
        (
            each["currency"],
            f"{each['customers']:,}",
            format_bytes(each["bytes_in"]),
            format_bytes(each["bytes_out"]),
            readable(Decimal(each["charge"]), each["currency"]),
            f"{each['unrated_seconds']:,}",
        )
        for each in period
    ]
    print_table(["This period", "Customers", "In", "Out", "Charged", "Unrated s"], sums, "<>>>>>")
