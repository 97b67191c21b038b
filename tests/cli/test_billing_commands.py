"""From a spreadsheet to a verified invoice, through the commands of both sides."""

import csv
import io
import json
from decimal import Decimal

import pytest
from click.testing import CliRunner

from tests.support.billing import end, fetch, month_end_world  # noqa: F401
from tests.support.commands import tollcast
from tests.support.world import steady
from tollcast.agent import wording
from tollcast.cli.main import tollcast as command
from tollcast.protocol.errors import TollcastError


def run(side, folder, *arguments, code=0):
    """In this process, which is much quicker than a command of its own."""
    arguments = [side, *map(str, arguments), "--dir", str(folder)]
    result = CliRunner().invoke(command, arguments, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


@pytest.fixture
def provider(world):
    return lambda *arguments, **more: run("provider", world.home.folder, *arguments, **more)


def test_an_invoice_in_three_forms_is_verified_by_its_customer(world, provider, tmp_path):
    name = "=SUM(A1) ../Ltd"
    host = world.add_host(name, steady(packets_out=1))
    end(world, name, when="+20s")
    world.run(30)

    def statement(*arguments, **more):
        return run("agent", host.folder, "statement", *arguments, **more).stdout

    assert "own statement" in statement()
    assert json.loads(statement("--verify", "--json", code=3))["invoice"]["total"] == "20.00"

    provider("contract", "credit", name, "-0.004", "--reason", "@cmd")
    assert "DRAFT" in provider("invoice", "--draft").stdout
    text = provider("invoice", "--export", tmp_path / "out").stdout
    assert text.startswith(f"Invoice 1 for {name}\n")
    assert text.split()[-3:] == ["Total", "20.00", "EUR"]
    assert provider("invoice", name).stdout == provider("invoice", "--number", 1).stdout == text
    (invoice,) = json.loads(provider("invoice", "--json").stdout)["invoices"]
    assert (invoice["exact_total"], invoice["usage"][0]["packets_out"]) == ("20.004", 20)
    rows = list(csv.DictReader(io.StringIO(provider("invoice", "--issued", "--csv").stdout)))
    assert {row["customer"] for row in rows} == {f"'{name}"}
    assert [row["amount"] for row in rows] == ["20", "0.004", "-0.004"]
    assert Decimal(rows[0]["invoice_total"]) == 20

    (exported,) = (tmp_path / "out").iterdir()
    assert "all that this host can see" in statement("--verify", exported)
    fetch(host)
    assert statement() == text
    assert statement("--list") == provider("invoice", "--summary").stdout
    host.stop()
    assert json.loads(statement("--verify", "--json"))["verdict"] == "consistent"

    exported.write_bytes(exported.read_bytes().replace(b"@cmd", b"@cme"))
    done = tollcast("agent", "statement", "--verify", exported, "--dir", host.folder, code=1)
    assert "forged or was altered" in done.stdout
    exported.write_text(json.dumps(invoice))
    with pytest.raises(TollcastError, match="invoice --export"):
        statement("--verify", exported)


def test_a_host_whose_contract_has_ended_says_so_and_asks_for_its_invoice(world, provider):
    host = world.add_host("alice", steady(packets_out=1))
    end(world, "alice", when="+20s")
    world.run(45)
    assert len(host.notices("ended")) == 1
    assert wording.one_line(host.status()).endswith("contract ended")
    assert "holds no invoice" in run("agent", host.folder, "statement", "--list").stdout
    provider("invoice")
    world.run(12)
    assert host.agent.last_receipt.invoice == 1


def test_contracts_are_imported_changed_and_ended(provider, tmp_path):
    sheet = tmp_path / "customers.csv"
    sheet.write_text("Customer;Product;Address;Notice\nalice;home;192.0.2.0/28;30d\n")
    assert "192.0.2.0/28" in provider("contract", "import", sheet, "--dry-run").stdout
    assert "\nalice,tollcast1_" in provider("contract", "import", sheet, "--csv").stdout
    invited = provider("invite", "bob", "--product", "home", "--address", "192.0.2.3")
    assert "overlaps 192.0.2.0/28 of 'alice'" in invited.stderr
    assert provider("invoice").stdout.count("DRAFT") == 2

    changed = provider("contract", "change", "alice", "--fallback-rate", "0.5").stdout
    assert "after the notice" in changed
    shown = provider("contract", "show", "alice").stdout
    assert "Fallback rate: 0 EUR per second → 0.5 EUR per second" in shown
    provider("contract", "cancel", "alice")
    provider("contract", "end", "bob")
    listed = json.loads(provider("contract", "list", "--json").stdout)["contracts"]
    assert [(e["status"], e["scheduled"]) for e in listed] == [("active", []), ("ended", [])]
    assert provider("invoice", "--new", "--summary").stdout.split()[5:7] == ["1", "bob"]
    assert provider("invoice", "bob").stdout.startswith("Invoice 1 for bob")
    assert len(provider("invoice", "--new", "--csv").stdout.splitlines()) == 1
    assert "2 draft or earlier invoices" in provider("invoice", "--csv").stderr
    assert "ended" in provider("contract", "list").stdout
    assert provider("contract", "refresh").stdout.endswith(": 0.\n")
    assert provider("flags").stdout == "Nothing is flagged.\n"
