"""A customer checks invoices, honest ones and those that a dishonest provider really signed."""

import asyncio
from decimal import Decimal

import pytest
from msgspec.structs import replace

from tests.support.billing import (
    FEBRUARY,
    MARCH,
    close,
    end,
    fallback,
    fetch,
    month_end_world,  # noqa: F401
    skip_to,
)
from tests.support.tariffs import bundle_of
from tests.support.world import World, steady
from tollcast.agent.own_account import running_statement
from tollcast.agent.service import Context
from tollcast.agent.statements import Statements, invoice_numbers, settle_states
from tollcast.agent.verification import verify_invoice
from tollcast.protocol.envelope import sign
from tollcast.protocol.errors import Rejected
from tollcast.protocol.invoice import InvoiceRequest, Item, SettleState
from tollcast.protocol.keys import PrivateKey
from tollcast.provider.billing.handout import invoices_after
from tollcast.provider.billing.invoices import grant_credit
from tollcast.tariffs.invoicing import amount_due
from tollcast.tariffs.state import encode_state

TRAFFIC = steady(packets_out=1)
TARIFF = bundle_of(
    """
    def get_charge(usage, params, state):
        return usage.packets_out

    def settle(period, params, state):
        state["packets"] = state.get("packets", 0) + period.packets_out
        return {"So far": state["packets"]}
    """
)


def results(host, data, result="discrepancy"):
    return {
        each.subject for each in verify_invoice(host.agent, data).checks if each.result == result
    }


@pytest.fixture(scope="module")
def billed(tmp_path_factory):
    """Two invoices. The second has gaps, a credit, and a correction for reports that came late."""
    with World(tmp_path_factory.mktemp("billed"), start=FEBRUARY - 40) as world:
        world.publish("home", TARIFF)
        host = world.add_host("alice", TRAFFIC, options=fallback("0.001"))
        world.run(22)
        host.online = False
        world.run(28)
        (january,) = close(world)
        host.online = True
        world.run(20)
        skip_to(world, MARCH - 10)
        world.run(60)
        grant_credit(world.home, "alice", Decimal(5), "Goodwill")
        (february,) = close(world)
        fetch(host)
        # The forgeries below stand in for this one, as if the provider had sent no other.
        host.agent.ledger.put("invoices", [1])
        host.agent.ledger.put("invoice 2", b"")
        yield host, january, february


def test_honest_invoices_pass_every_check(billed):
    host, *invoices = billed
    assert invoices[1].body.revisions
    for each in invoices:
        checks = verify_invoice(host.agent, each.data).checks
        assert {check.result for check in checks} == {"agrees"}
        assert len({check.subject for check in checks}) == 9


def items(invoice, kind, **changes):
    edited = tuple(replace(i, **changes) if i.kind == kind else i for i in invoice.reckoning.items)
    return own(invoice, items=edited)


def own(invoice, **changes):
    return replace(invoice, reckoning=replace(invoice.reckoning, **changes))


def extra(invoice, item):
    return own(invoice, items=(*invoice.reckoning.items, item))


def overcharged(invoice):
    (usage,) = invoice.reckoning.usage
    products = {"home": replace(usage.products["home"], charge=Decimal(99))}
    invoice = own(invoice, usage=(replace(usage, products=products),))
    return items(invoice, "usage", amount=Decimal(99))


def standing(invoice, **changes):
    return replace(invoice, standings=(replace(invoice.standings[0], **changes),))


def misquoted(invoice):
    return replace(invoice, revisions=(replace(invoice.revisions[0], billed=()),))


FORGERIES = {
    "more usage": (overcharged, "usage"),
    "a dearer line": (lambda i: items(i, "usage", amount=Decimal(99)), "charges"),
    "an unknown product": (lambda i: extra(i, Item("usage", Decimal(1), product="x")), "charges"),
    "a charge as a remark": (lambda i: extra(i, Item("unsettled", Decimal(1))), "charges"),
    "a dearer fee": (lambda i: items(i, "settle", amount=Decimal(99)), "settle"),
    "a false state": (
        lambda i: own(i, states={"home": SettleState(1, "test", encode_state({"packets": 999}))}),
        "settle",
    ),
    "a dearer gap": (lambda i: items(i, "gap", amount=Decimal(9999)), "fallback"),
    "a stranger's gap": (lambda i: extra(i, Item("gap", Decimal(1), 1, host="x")), "fallback"),
    "invented silence": (lambda i: extra(i, Item("silence", Decimal(1), 1000)), "fallback"),
    "a refund held back": (lambda i: replace(i, revisions=()), "fallback"),
    "a correction twice": (lambda i: replace(i, revisions=i.revisions * 2), "periods"),
    "a misquoted past": (misquoted, "periods"),
    "January again": (
        lambda i: replace(i, reckoning=i.revisions[0].reckoning, revisions=()),
        "periods",
    ),
    "no invoice before": (lambda i: replace(i, previous=0), "periods"),
    "a period cut short": (lambda i: own(i, until=i.reckoning.until - 1), "periods"),
    "another currency": (lambda i: replace(i, currency="GBP"), "periods"),
    "acknowledged reports ignored": (lambda i: standing(i, number=4), "receipts"),
    "a report that was never made": (lambda i: standing(i, digest=bytes(32)), "receipts"),
    "a shortened chain": (lambda i: standing(i, until=FEBRUARY), "receipts"),
}


def signed_by_provider(host, invoice):
    with host.world.home.store.read() as db:
        return host.world.home.signer(db).sign(invoice)


@pytest.mark.parametrize("name", FORGERIES)
def test_a_signed_lie_that_adds_up_is_found(billed, name):
    host, _, february = billed
    forge, subject = FORGERIES[name]
    forged = forge(february.body)
    found = results(host, signed_by_provider(host, replace(forged, total=amount_due(forged))))
    assert subject in found
    assert "total" not in found


def test_a_wrong_total_a_second_edition_and_a_bad_signature_are_found(billed):
    host, january, february = billed
    padded = replace(february.body, total=february.body.total + Decimal("0.01"))
    assert results(host, signed_by_provider(host, padded)) == {"total"}
    reissued = replace(january.body, issued=january.body.issued + 1)
    assert results(host, signed_by_provider(host, reissued)) == {"signature"}
    assert results(host, february.data.replace(b"Goodwill", b"Badwill!")) == {"signature"}
    with pytest.raises(Rejected, match="unknown-key"):
        results(host, sign(february.body, PrivateKey(bytes(32)), host.world.home.provider))
    with pytest.raises(Rejected, match="wrong-customer"):
        results(host, signed_by_provider(host, replace(february.body, customer="bob")))


def test_charges_that_the_schedule_does_not_give_are_found(world, monkeypatch):
    host = world.add_host("alice", TRAFFIC)
    with monkeypatch.context() as faulty:
        faulty.setattr("tollcast.tariffs.rating.total", lambda amounts: 2 * sum(amounts))
        world.run(45)
    assert results(host, close(world)[0].data) == {"rating"}


def test_a_correction_after_the_invoice_accuses_nobody(world):
    world.publish(
        "net", bundle_of(f"def get_charge(u, p, s): return 1 / (u.time != {FEBRUARY - 5})")
    )
    host = world.add_host("alice", TRAFFIC, products={"net": ()})
    world.run(45)
    (invoice,) = close(world)
    world.publish("net", "packet-count-linear", repairs_from=FEBRUARY - 40)
    world.run(20)
    assert (results(host, invoice.data), results(host, invoice.data, "unseen")) == (
        set(),
        {"rating"},
    )


@pytest.mark.parametrize(("tariff", "unseen"), [(TARIFF, set()), ("percentile-95", {"settle"})])
def test_with_several_hosts_it_says_what_it_cannot_see(world, tariff, unseen):
    world.publish("net", tariff)
    hosts = [world.add_host("alice", TRAFFIC, products={"net": ()}) for _ in range(2)]
    world.run(45)
    (invoice,) = close(world)
    for host in hosts:
        assert results(host, invoice.data) == set()
        assert results(host, invoice.data, "unseen") == {"usage", *unseen}
    padded = items(invoice.body, "usage", amount=Decimal(500))
    assert "charges" in results(hosts[0], signed_by_provider(hosts[0], padded))


def test_a_restored_ledger_and_expired_evidence_accuse_nobody(world):
    host = world.add_host("alice", TRAFFIC, options=fallback(1))
    world.run(10)
    host.stop()
    ledger = host.folder / "ledger.sqlite"
    backup = ledger.read_bytes()
    host.start()
    world.run(20)
    host.stop()
    ledger.write_bytes(backup)
    host.reboot()
    host.start()
    end(world, when="+30s")
    world.run(45)
    january, february = close(world)
    fetch(host)
    assert results(host, january.data) == results(host, february.data) == set()
    assert "usage" in results(host, january.data, "unseen")
    assert results(host, february.data, "unseen") == set()
    host.agent.ledger.expire(world.now, host.agent.outbox.chain.acknowledged)
    assert results(host, january.data) == results(host, february.data) == set()
    assert results(host, february.data, "unseen") == {"rating", "receipts"}


def test_an_invoice_older_than_the_announcements_that_are_kept_accuses_nobody(world):
    world.publish("net", "flat", fee=10**6)
    host = world.add_host("alice", TRAFFIC, products={"net": ()})
    world.run(60, step=10)
    (january,) = close(world)
    world.adjust("net", fee=5)
    world.run(200, step=20)
    assert results(host, january.data) == results(host, january.data, "unseen") == set()
    world.run(100, step=20)
    skip_to(world, world.now + 101 * 86400)
    world.run(100, step=20)
    host.stop()
    host.start()
    assert results(host, january.data) == set()
    assert "settle" in results(host, january.data, "unseen")
    padded = items(january.body, "usage", amount=Decimal(500))
    assert "charges" in results(host, signed_by_provider(host, padded))


def test_a_draft_verifies_and_matches_the_hosts_own_statement(world):
    world.publish("net", TARIFF)
    host = world.add_host("alice", TRAFFIC, products={"net": ()})
    world.run(20)
    host.stop()
    host.start()
    (draft,) = close(world)
    assert results(host, draft.data) == results(host, draft.data, "unseen") == set()
    assert running_statement(host.agent).total == draft.body.total == 40


def test_the_daemon_fetches_only_its_own_invoices_and_tries_again(world):
    world.publish("net", TARIFF)
    alice, bob = (world.add_host(name, TRAFFIC, products={"net": ()}) for name in ("alice", "bob"))
    world.run(45)
    close(world, "bob")
    (own_invoice,) = close(world)
    request = alice.agent.outbox.sign(InvoiceRequest(world.now))
    assert invoices_after(world.home, request) == [own_invoice.data]

    service = Statements(Context(alice.folder, alice.agent, alice.uplink))

    async def tick():
        for _ in range(3):
            service.tick()
            await asyncio.sleep(0)

    alice.converse()
    alice.online = False
    world.await_(tick())
    assert invoice_numbers(alice.agent.ledger) == invoice_numbers(bob.agent.ledger) == []
    alice.online = True
    world.run(10)
    world.await_(tick())
    assert invoice_numbers(alice.agent.ledger) == [2]
    assert settle_states(alice.agent.ledger) == {"net": {1: {"packets": 40}}}
    assert "80.00 EUR" in alice.notices("invoice")[-1]
