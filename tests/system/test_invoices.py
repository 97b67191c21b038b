"""An invoice travels from one real daemon to another, and its customer verifies it."""

import pytest

from tests.support.commands import eventually

pytestmark = pytest.mark.root


def test_a_host_fetches_and_verifies_its_last_invoice(site):
    provider = site.provider
    provider.publish("home", "packet-count-linear", price_in="0", price_out="0.01")
    host = site.add_customer("alice")
    host.send(250)
    eventually(lambda: host.status()["period"]["packets_out"] >= 250)
    ended = provider.json("provider", "contract", "end", "alice")["effective"]
    eventually(lambda: host.status()["contract"]["end"] == ended)
    eventually(lambda: provider.customer("alice")["packets_out"] >= 250)
    invoices = provider.json("provider", "invoice")["invoices"]
    assert sum(float(each["total"]) for each in invoices) == 2.5

    eventually(lambda: "has come" in host.log)
    host.stop()
    checked = host.json("agent", "statement", "--verify")
    assert (checked["verdict"], checked["invoice"]["lines"]) == (
        "consistent",
        invoices[-1]["lines"],
    )
