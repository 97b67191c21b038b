"""The agent's status in words. The command line, the alerts and the screen all say the same."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from ..protocol.errors import TollcastError
from ..protocol.money import parse_number, plain, readable, round_to_currency, total
from ..protocol.text import quoted
from ..protocol.units import format_bytes, format_duration, parse_bytes, time_zone
from .remote import Data, add_rows

_TIME_FORMATS = {"hour": "%Y-%m-%d %H:%M", "day": "%Y-%m-%d", "period": "%Y-%m-%d"}

NO_INTERFACE = "Nothing is metered: there is no default route, or the named interface is gone"


class Finding(NamedTuple):
    kind: str
    text: str


def money(amount: Decimal | str | int, currency: str) -> str:
    """The currency's places, and more only for an amount that would otherwise look like none."""
    exact = Decimal(amount)
    rounded = round_to_currency(exact, currency)
    return readable(rounded if abs(exact) >= Decimal("0.1") else exact, currency)


def quantity(measure: str, value: Decimal | str | int, currency: str) -> str:
    return money(value, currency) if measure == "amount" else format_bytes(float(value))


def local_time(second: int, status: Data, form: str) -> str:
    return datetime.fromtimestamp(second, time_zone(status["timezone"])).strftime(form)


def row_label(row: Data, by: str, status: Data) -> str:
    label = local_time(row["start"], status, _TIME_FORMATS[by])
    return f"{label} to {local_time(row['end'] - 1, status, '%m-%d')}" if by == "period" else label


def changed_values(old: Mapping[str, str], new: Mapping[str, str]) -> str:
    return ", ".join(
        f"{name} {old[name] or 'none'} → {value or 'none'}" if name in old else f"{name} {value}"
        for name, value in new.items()
        if old.get(name, "") != value
    )


def charge_now(status: Data) -> Decimal | None:
    """The newest second's, for all products. None if none of them was rated."""
    charges = [each["charge_now"] for each in status["products"]]
    rated = [Decimal(each) for each in charges if each is not None]
    return total(rated) if rated else None


def share_used(limit: Data) -> Decimal:
    return Decimal(limit["used"]) / Decimal(limit["limit"])


def limit_used(limit: Data, currency: str) -> str:
    """`42% of 30.00 EUR`, rounded down, so that 100% means used up."""
    whole = quantity(limit["measure"], limit["limit"], currency)
    return f"{int(share_used(limit) * 100):,}% of {whole}"


def coming_change(product: Data, now: int) -> str | None:
    if not product["scheduled"]:
        return None
    change, *later = product["scheduled"]
    what = changed_values(product["parameters"], change["parameters"])
    if change["tariff"] != product["tariff"]:
        what = f"{product['tariff']} → {change['tariff']}"
    wait = format_duration(max(0, change["starts"] - now))
    more = f" (then {len(later)} more)" if later else ""
    return f"In {wait}, {product['product']} changes: {what or 'the same values'}{more}"


def held_back(product: Data) -> str | None:
    if not (held := product["held_back"]):
        return None
    why = "it waits for the notice that your contract promises"
    if held["caps"]:
        why = f"it breaks your cap on {', '.join(held['caps'])}"
    return f"v{held['version']} of {product['product']} does not apply to you: {why}"


def has_ended(status: Data) -> bool:
    return (end := status["contract"]["end"]) is not None and end <= status["time"]


def contract_end(status: Data) -> str | None:
    if (end := status["contract"]["end"]) is None:
        return None
    when = local_time(end, status, "%Y-%m-%d %H:%M")
    if has_ended(status):
        return f"The contract ended at {when}, so nothing is metered or billed"
    return f"The contract ends at {when}"


def findings(status: Data) -> list[Finding]:
    """What the customer should act on."""
    found, currency = [], status["currency"]
    for limit in status["budget"]["limits"] if status["budget"] else ():
        if limit["used_up"]:
            text = f"The budget is used up: {limit_used(limit, currency)}"
            found.append(Finding("over-budget", text))
        elif limit["overruns"]:
            expected, whole = (
                quantity(limit["measure"], limit[key], currency) for key in ("expected", "limit")
            )
            text = f"The forecast of {expected} is over the budget of {whole}"
            found.append(Finding("forecast-over-budget", text))
    if status["running"] and not status["interface"] and status["meter"] != "capture":
        found.append(Finding("no-interface", NO_INTERFACE))
    return found + [
        Finding("unrated", f"Seconds of {each['product']} are unrated: {each['problem']}")
        for each in status["products"]
        if each["problem"]
    ]


def one_line(status: Data) -> str:
    """For a status bar."""
    currency, period, forecast = status["currency"], status["period"], status["forecast"]
    words = [money(status["so_far"]["total"], currency)]
    if forecast:
        words[0] += f" → {money(forecast['total'], currency)}"
    words.append(format_bytes(period["bytes_in"] + period["bytes_out"]))
    if status["budget"]:
        words += [limit_used(limit, currency) for limit in status["budget"]["limits"]]
    words += dict.fromkeys(each.kind.replace("-", " ") for each in findings(status))
    words += ["contract ended"] * has_ended(status)
    return " · ".join(words if status["running"] else [*words, "agent stopped"])


def forecast_text(status: Data) -> str:
    if not (forecast := status["forecast"]):
        return "none yet"
    rough = "" if forecast["firm"] else f", from only {format_duration(forecast['basis_seconds'])}"
    end = local_time(status["period"]["end"] - 1, status, "%-d %b")
    return f"{money(forecast['total'], status['currency'])} by {end}{rough}"


def ago(second: int | None, now: int) -> str:
    return "never" if second is None else f"{format_duration(max(0, now - second))} ago"


def free_traffic(status: Data) -> str:
    return ", ".join(
        f"{format_bytes(counts['bytes_in'] + counts['bytes_out'])} {zone}"
        for zone, counts in sorted(status["period"]["free"].items())
    )


def money_column(amounts: Sequence[Decimal], currency: str) -> list[str]:
    """All with the places that the largest needs, so that their points line up."""
    largest = max(map(abs, amounts), default=Decimal(0))
    places = len(money(largest, currency).partition(" ")[0].partition(".")[2])
    return [f"{amount:,.{places}f} {currency}" for amount in amounts]


def history_table(rows: list[Data], by: str, status: Data) -> list[list[str]]:
    """The headings, the rows and their total."""
    labels = [*(row_label(row, by, status) for row in rows), "Total"]
    rows = [*rows, add_rows(rows)]
    charges = money_column([Decimal(row["charge"]) for row in rows], status["currency"])
    table = [[by.capitalize(), "In", "Out", "Charge", "Free", "Gaps", "Unrated"]]
    for label, row, charge in zip(labels, rows, charges, strict=True):
        sizes = row["bytes_in"], row["bytes_out"], row["free_bytes_in"] + row["free_bytes_out"]
        inbound, outbound, free = map(format_bytes, sizes)
        faults = (
            format_duration(n) if n else "-" for n in (row["gap_seconds"], row["unrated_seconds"])
        )
        table.append([label, inbound, outbound, charge, free, *faults])
    return table


def read_limit(measure: str, text: str, what: str, currency: str = "") -> str | int | None:
    """A budget's amount or volume as people type it. Nothing, or `none`, is no limit."""
    cleaned = text.strip()
    if cleaned.lower() in ("", "none"):
        return None
    if measure == "amount":
        return plain(parse_number(cleaned.upper().removesuffix(currency), what))
    if cleaned[-1].isdigit():
        raise TollcastError(f"{what}: {quoted(text)} needs a unit, like 200GB.")
    return int(parse_bytes(cleaned, what))
