"""Answering a host that asks for its invoices."""

from sqlalchemy import select

from ...protocol.envelope import Envelope, resign
from ...protocol.invoice import Invoice, InvoiceRequest
from ..callers import open_request
from ..home import Home
from .tables import invoices

MAX_PAGE = 12


def invoices_after(home: Home, data: bytes) -> list[bytes]:
    """The next of the caller's own invoices, under the newest key. Their digests stay the same."""
    with home.store.read() as db:
        host, request = open_request(home, db, data, InvoiceRequest)
        query = select(invoices.c.data).filter_by(customer=host.customer)
        query = query.where(invoices.c.number > request.body.after).order_by("number")
        found, key = db.scalars(query.limit(MAX_PAGE)).all(), home.signer(db).key
    room = Invoice.MAX_BYTES
    return [
        each if Envelope.read(each).signer == key.id else resign(each, key)
        for each in found
        if (room := room - len(each)) >= 0
    ]
