"""An invoice for people."""

import json
from collections.abc import Iterable

from ..protocol.invoice import Invoice, Item, Reckoning
from ..protocol.money import readable
from ..protocol.units import format_bytes, format_duration, format_time
from ..tariffs.invoicing import invoice_lines
from ..tariffs.state import decode_state
from .invoice_data import description, is_correction, plain_data
from .output import print_fields, print_table, say

_MAX_STATE_CHARS = 160


def print_invoice(invoice: Invoice, draft_title: str = "DRAFT invoice") -> None:
    own = invoice.reckoning
    if invoice.number:
        say(f"Invoice {invoice.number} for {invoice.customer}")
    else:
        say(
            f"{draft_title} for {invoice.customer}, to date. This is not a bill, and has no number."
        )
    fields = [("Issued" if invoice.number else "As of", format_time(invoice.issued, invoice.zone))]
    if own is not None:
        start, end = (format_time(each, invoice.zone) for each in own.period[:2])
        fields.append((f"Period {own.period.number}", f"{start} to {end}"))
        if own.until < own.period.end:
            fields.append(("Billed until", format_time(own.until, invoice.zone)))
    print_fields(
        [*fields, *([("Follows", f"invoice {invoice.previous}")] * bool(invoice.previous))]
    )
    if own is not None and own.usage:
        say()
        _print_usage(own)
    say()
    rows = [
        (
            item.product,
            f"{item.tariff} v{item.version}".strip() if item.version else "",
            f"Correction to period {period.number}: {description(item)}"
            if period and is_correction(invoice, period)
            else description(item),
            _time(item),
            readable(item.amount, invoice.currency),
        )
        for period, item in invoice_lines(invoice)
    ]
    due = ("Total", "", "", "", f"{invoice.total:,f} {invoice.currency}")
    print_table(["Product", "Tariff", "Item", "Time", "Amount"], [*rows, due], "<<<>>")
    for product, held in (own.states if own else {}).items():
        if state := plain_data(decode_state(held.state)):
            say(f"\nWhat {held.tariff} keeps for {product}:")
            print_fields((f"  {name}", _brief(value)) for name, value in state.items())


def _print_usage(reckoning: Reckoning) -> None:
    rows = [
        (
            each.host,
            product,
            format_bytes(use.counts.bytes_in),
            format_bytes(use.counts.bytes_out),
            f"{use.counts.packets_in:,}",
            f"{use.counts.packets_out:,}",
        )
        for each in reckoning.usage
        for product, use in each.products.items()
    ]
    print_table(["Host", "Product", "In", "Out", "Packets in", "Packets out"], rows, "<<>>>>")


def _time(item: Item) -> str:
    sign = "-" if item.seconds < 0 else ""
    return sign + format_duration(abs(item.seconds)) if item.seconds else ""


def _brief(value: object) -> str:
    """--json has all of it."""
    text = json.dumps(value, ensure_ascii=False).replace('"', "")
    text = text[1:-1] if isinstance(value, dict) else text
    return text if len(text) <= _MAX_STATE_CHARS else f"{text[:_MAX_STATE_CHARS]}…"


def print_summary(invoices: Iterable[Invoice]) -> None:
    def row(invoice: Invoice) -> tuple[object, ...]:
        own = invoice.reckoning
        span = (own.period.start, own.until) if own else ()
        dates = [format_time(second, invoice.zone)[:16] for second in span] or ["corrections", ""]
        due = f"{invoice.total:,f} {invoice.currency}"
        return invoice.number or "draft", invoice.customer, *dates, due

    print_table(["Invoice", "Customer", "From", "Until", "Total"], map(row, invoices), "><<<>")
