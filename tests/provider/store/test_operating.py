"""Changing keys, running rules and warning of a change's impact, on both databases."""

from decimal import Decimal

from tests.support.senders import Sender
from tests.support.world import steady
from tollcast.provider import impact, keys, upkeep
from tollcast.provider.rules.runner import Runner, list_rules

RULES = """
[[rule]]
kind = "utilisation"
product = "home"
parameter = "price_in"
min = 0.01
max = 100
reaction = "0s"
load = { capacity = "8 Mbit/s", window = "10s", delay = "10s" }

[[rule]]
kind = "auction"
product = "spot"
capacity = "10 Mbit/s"
min = 0.01
max = 1
"""


def test_keys_change_and_hosts_follow(either):
    home, host = either.home, either.add_host("alice", steady(packets_out=1))
    either.adjust("home", price_out=5)
    keys.revoke(home, last_valid={"home": 1})
    keys.replace_root(home)
    keys.rotate(home)
    either.run(20, step=2)
    found = keys.describe_keys(home)
    assert found["root_generation"] == 2
    assert [each["state"] for each in found["signing_keys"]] == ["revoked", "retired", "current"]
    assert keys.revoke_hosts(home, "alice") == [keys.list_hosts(home)[0]["host"]]
    [listed] = keys.list_hosts(home, "alice")
    assert (listed["address"], listed["revoked"]) == (host.address, either.now)
    assert keys.revoke_hosts(home, "alice") == []


def test_rules_measure_decide_and_keep_their_reasons(either):
    either.adjust("home", price_in=1)
    either.publish("spot", "spot", price=1)
    either.invite("bob", {"spot": ()}, terms={"bid": "0.05", "demand": "30"})
    either.add_host("alice")
    either.run(30, step=5)
    with (either.home.folder / "provider.toml").open("a") as file:
        file.write(RULES)
    either.home.reload()
    for _ in range(2):
        Runner(either.home).step()
    decided = [[each["change"] for each in rule["decisions"]] for rule in list_rules(either.home)]
    assert decided == [["price_in 1 → 0.659754"], ["price 1 → 0.05"]]  # ¼ ^ 0.3, and bob's bid


def test_hosts_that_claim_huge_numbers_cannot_break_the_status(either):
    for name in ("alice", "bob", "carol"):
        host = Sender(either.home, name)
        host.send(host.draft(2**62, second=either.now - 1))
    assert upkeep.describe_store(either.home)["missing_reports"] > 2**63


def test_a_change_warns_of_caps_and_meters(either):
    either.invite("bob", caps={"price_out": Decimal(1)})
    alice = Sender(either.home)
    alice.send(alice.report(meter="counters"))
    change = either.publish("home", "congestion-sensitive-linear", price_out=2)
    cap, meter = impact.warnings_for(either.home, "home", change)
    assert cap == "It breaks the cap on price_out, so it will not apply to bob."
    assert "cannot supply congestion" in meter
    assert meter.endswith("alice.")
