"""An invoice as JSON and as CSV."""

from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from typing import Any

from msgspec.structs import asdict

from ..protocol.contract import Period
from ..protocol.invoice import Invoice, Item
from ..protocol.money import difference, plain, total
from ..tariffs.invoicing import invoice_lines
from ..tariffs.state import decode_state
from .output import print_csv

_HEADINGS = (
    "invoice customer issued period period_start period_end correction kind product tariff "
    "version description seconds amount currency invoice_total"
).split()


def describe_invoice(invoice: Invoice, digest: bytes | None = None) -> dict[str, Any]:
    own, lines = invoice.reckoning, invoice_lines(invoice)
    return {
        "customer": invoice.customer,
        "number": invoice.number or None,
        "draft": not invoice.number,
        "previous": invoice.previous or None,
        "issued": invoice.issued,
        "digest": digest and digest.hex(),
        "currency": invoice.currency,
        "timezone": invoice.timezone,
        "period": own and {**own.period._asdict(), "until": own.until},
        "usage": [
            {"host": each.host, "product": product, **asdict(use.counts)}
            | {"charge": plain(use.charge), "unrated_seconds": use.unrated_seconds}
            for each in (own.usage if own else ())
            for product, use in each.products.items()
        ],
        "lines": [_line(invoice, period, item) for period, item in lines],
        "states": {
            product: {"tariff": each.tariff, "state": plain_data(decode_state(each.state))}
            for product, each in (own.states if own else {}).items()
        },
        "hosts": [
            {"host": each.host, "reports": each.number, "reported_until": each.until or None}
            for each in invoice.standings
        ],
        "exact_total": plain(total(item.amount for _, item in lines)),
        "total": f"{invoice.total:f}",
    }


def is_correction(invoice: Invoice, period: Period | None) -> bool:
    return period is not None and (not invoice.reckoning or period != invoice.reckoning.period)


def _line(invoice: Invoice, period: Period | None, item: Item) -> dict[str, Any]:
    return {
        "period": period and period.number,
        "correction": is_correction(invoice, period),
        "kind": item.kind,
        "product": item.product or None,
        "tariff": item.tariff or None,
        "version": item.version or None,
        "description": description(item),
        "seconds": item.seconds,
        "amount": plain(item.amount),
    }


def description(item: Item) -> str:
    match item.kind:
        case "usage":
            return "Usage" if item.versions == 1 else f"Usage, under {item.versions:,} versions"
        case "unrated":
            return "Unrated, and not charged"
        case "unsettled":
            return "No period fees, as the tariff failed"
        case "gap":
            return f"Gaps on host {item.host}, at {item.name} a second"
        case "silence":
            return f"Not reported, at {item.name} a second"
        case "credit":
            return f"{'Credit' if item.amount < 0 else 'Charge'}: {item.name}"
        case "settle":
            return item.name


def plain_data(value: object) -> Any:
    """A tariff's state, with its numbers as JSON can hold them."""
    if isinstance(value, dict):
        return {str(key): plain_data(each) for key, each in value.items()}
    if isinstance(value, list):
        return [plain_data(each) for each in value]
    if isinstance(value, Decimal | float):
        number = Decimal(str(value))
        return plain(number) if number.is_finite() and abs(number.adjusted()) < 99 else str(value)
    return value if value is None or isinstance(value, int | str) else repr(value)


def print_invoices_csv(invoices: Iterable[Invoice]) -> None:
    """A row for each line, and one for the rounding, so that `amount` adds up to the totals."""
    print_csv(_HEADINGS, (row for invoice in invoices for row in _rows(invoice)))


def _rows(invoice: Invoice) -> Iterable[list[object]]:
    def moment(second: int) -> str:
        return datetime.fromtimestamp(second, invoice.zone).isoformat()

    lines = invoice_lines(invoice)
    rounding = difference(invoice.total, total(item.amount for _, item in lines))
    head = [invoice.number or "draft", invoice.customer, moment(invoice.issued)]
    tail = [invoice.currency, invoice.total]
    for period, item in lines:
        when = [period.number, moment(period.start), moment(period.end)] if period else [""] * 3
        what = [item.kind, item.product, item.tariff, item.version or "", description(item)]
        corrects = "yes" if is_correction(invoice, period) else "no"
        yield [*head, *when, corrects, *what, item.seconds, Decimal(plain(item.amount)), *tail]
    if rounding or not lines:
        what = ["rounding", "", "", "", "Rounding"]
        yield [*head, "", "", "", "no", *what, 0, Decimal(plain(rounding)), *tail]
