"""The console's figures, as the daemon and the commands give them."""

import asyncio
import json
import subprocess
import sys
import threading
import time
from decimal import Decimal

import pytest
from click.testing import CliRunner

from tests.support.commands import tollcast
from tests.support.console import sockets
from tests.support.postgres import move_world
from tests.support.world import START, World, steady
from tollcast.cli.main import tollcast as main
from tollcast.protocol.errors import TollcastError
from tollcast.provider import figures, publishing
from tollcast.provider.changes import list_changes
from tollcast.provider.console.cache import Cache
from tollcast.provider.console.queries import Query, cut_page
from tollcast.runtime.client import ask


@pytest.mark.parametrize("store", ["sqlite", "postgresql"])
def test_load_and_adoption_follow_the_newest_reports(world, store):
    if store == "postgresql":
        move_world(world)
    world.publish("home", "packet-count-linear", price_in="0.001", price_out="0")
    world.add_host("alice", steady(10, 5))
    world.add_host("capped", steady(20), caps={"price_in": Decimal("0.001")})
    world.add_host("dollars", steady(30), options={"currency": "USD"})
    silent = world.add_host("silent", steady(1000))
    world.invite("absent")
    world.run(30, step=10)
    silent.online, silent.multicast_loss = False, 1
    world.adjust("home", price_in="0.002")
    world.run(80, step=10)

    standings = {"current": 2, "behind": 1, "held": 1, "unheard": 1}
    assert figures.count_adoption(world.home) == {
        "home": {"version": 2, "customers": 5} | standings
    }
    rates = {
        "bytes_in_per_second": 6000,
        "bytes_out_per_second": 500,
        "charge_per_hour": {"EUR": "144", "USD": "216"},  # 3,600 × (10 × 0.002 + 20 × 0.001)
    }
    whole = {"hosts_reporting": 3, "sampled_hosts": None, "products": [{"name": "home", **rates}]}
    assert figures.measure_load(world.home) == rates | whole


def test_a_large_fleet_is_sampled_and_scaled_up(world, monkeypatch):
    world.publish("home", "packet-count-linear")
    for name in "abc":
        world.add_host(name, steady(10))
    world.run(30, step=10)
    monkeypatch.setattr(figures, "MAX_HOSTS_READ", 2)
    load = figures.measure_load(world.home)
    assert [load[k] for k in ("bytes_in_per_second", "hosts_reporting", "sampled_hosts")] == [
        3000,
        3,
        2,
    ]


def test_history_tells_what_became_of_each_version(world):
    world.publish("home", "packet-count-linear", price_in="1")
    world.adjust("home", price_in="2")
    world.run(5)
    world.adjust("home", at=START + 100, price_in="3")
    publishing.withdraw(world.home, "home")
    world.adjust("home", at=START + 300, price_in="4")
    world.publish("home", "flat", at=START + 200)
    told = [(each["state"], each["summary"]) for each in list_changes(world.home, "home", 5)]
    assert told == [
        ("scheduled", "flat"),
        ("lapsed", "price_in 2 → 4"),
        ("withdrawal", "withdrew v3"),
        ("withdrawn", "price_in 2 → 3"),
        ("in force", "price_in 1 → 2"),
    ]


def test_amounts_sort_as_numbers_and_missing_ones_come_last():
    rows = [{"money": each} for each in ("9", None, "10", "-2")]
    page = cut_page(rows, Query(sort="money", descending=True, offset=1))
    assert [row["money"] for row in page["rows"]] == ["9", "-2", None]


def test_the_sockets_refuse_what_they_should(world):
    world.publish("home", "packet-count-linear")
    folder, draft = world.home.folder, {"product": "home", "values": {"price_in": "5"}}

    def converse():
        for method, params, fault in [
            ("sign", {"draft": draft, "previewed": ""}, "use control.sock"),
            ("products", {"query": {"limit": 501}}, "<= 500"),
            ("products", {"query": {"sort": "nothing"}}, "cannot be sorted by 'nothing'"),
            ("customer", {"key": "nobody"}, "no customer 'nobody'"),
            ("preview", {"change": True, "draft": draft | {"bundle": "AAAA"}}, "malformed"),
        ]:
            with pytest.raises(TollcastError, match=fault):
                ask(folder, method, **params)
        previewed = ask(folder, "preview", change=True, draft=draft)["new"]["bundle"]
        world.publish("home", "congestion-sensitive-linear")  # which has a price_in too
        with pytest.raises(TollcastError, match="since the preview"):
            ask(folder, "sign", change=True, draft=draft, previewed=previewed)

    async def serve():
        async with sockets(world.home):
            await asyncio.to_thread(converse)

    asyncio.run(serve())
    assert list_changes(world.home, "home", 1)[0]["version"] == 2


def test_many_askers_share_one_slow_query_and_the_loop_goes_on():
    release, runs = threading.Event(), []

    def slow():
        runs.append(release.wait(40))
        return "done"

    async def use():
        cache = Cache()
        waiting = asyncio.gather(*(cache.get(slow) for _ in range(5)))
        assert await cache.peek(slow) is None
        release.set()
        return await waiting

    assert (asyncio.run(use()), runs) == (["done"] * 5, [True])


def test_the_commands_show_what_the_console_does(tmp_path):
    with World(tmp_path, int(time.time()) - 60) as world:
        world.publish("home", "packet-count-linear", price_in="0.001", price_out="0")
        caps = {"price_in": Decimal("0.002")}
        world.add_host("alice", steady(10), caps=caps, report_seconds=30)
        world.run(60, step=10)

        def invoke(*words):
            words = ["provider", *words, "--dir", str(world.home.folder)]
            return CliRunner().invoke(main, words, catch_exceptions=False).output

        preview = invoke("adjust", "home", "--set", "price_in=0.003", "--dry-run")
        assert "0.001 → 0.003" in preview
        assert "will not apply to alice" in preview
        assert "packet-count-linear → flat" in invoke("publish", "home", "flat", "--dry-run")
        assert "1 of 1 on v1" in invoke("products", "home")
        assert "1 of 1" in invoke("products")
        assert len(json.loads(invoke("products", "home", "--json"))["products"][0]["history"]) == 1
        assert "36.00 EUR" in invoke("load")
        period = json.loads(invoke("load", "--json"))["period"][0]
        assert Decimal(period["charge"]) == Decimal(period["bytes_in"]) / 100_000 > 0
        done = tollcast("provider", "console", "--dir", world.home.folder, code=2)
        assert "needs a terminal" in done.stderr


def test_the_screens_process_has_no_store():
    code = "import sys, tollcast.provider.console.app; sys.exit('sqlalchemy' in sys.modules)"
    assert subprocess.run([sys.executable, "-P", "-c", code]).returncode == 0


def test_a_withdrawn_change_is_compared_with_what_it_would_have_followed(world):
    world.publish("spare", "flat", fee=2)
    world.adjust("spare", at=world.now + 3600, fee=3)
    publishing.withdraw(world.home, "spare")
    world.adjust("spare", fee=5)
    assert list_changes(world.home, "spare", 5)[2]["summary"] == "fee 2 → 3"
