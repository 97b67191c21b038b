"""The HTTP API of a real daemon with two workers."""

import gzip
import http.client
import json
import socket

import pytest

from tests.support.commands import eventually
from tests.support.senders import PACKETS, Daemon, Sender, delivery, open_new_provider
from tollcast.protocol.envelope import unpack
from tollcast.protocol.reports import MAX_DELIVERY_BYTES
from tollcast.provider import archive, keys
from tollcast.provider.store import schema

PROXY = "127.0.0.9"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    with open_new_provider(tmp_path_factory.mktemp("api") / "provider") as opened:
        yield opened


@pytest.fixture(scope="module")
def daemon(home):
    settings = f'workers = 2\ntrusted_proxies = ["{PROXY}"]'
    limits = "[limits]\nhost_per_second = 1\naddress_per_second = 2"
    with Daemon(home.folder, settings=settings, path="/bills", tables=limits) as running:
        yield running


def send_raw(daemon, *pieces, source="127.0.0.1"):
    with socket.create_connection((daemon.address, 8740), 40, (source, 0)) as link:
        for piece in pieces:
            link.sendall(piece)
        response = http.client.HTTPResponse(link)
        response.begin()
        response.data = response.read()
        return response


def post(body, *headers):
    lines = ["POST /bills/v1/reports HTTP/1.1", "Host: x", *headers, "", ""]
    return "\r\n".join(lines).encode() + body


def test_the_description_has_every_route_and_each_is_served(daemon, home):
    described = json.loads(daemon.request("/v1/openapi.json").data)
    assert described["servers"] == [{"url": f"http://{daemon.address}:8740/bills"}]
    assert {"/v1/reports", "/v1/invoices", "/v1/reservations"} < set(described["paths"])
    with home.store.read() as db:
        digest = db.execute(schema.bundles.select()).first().digest.hex()
    for path, methods in described["paths"].items():
        body = b"unsigned" if "post" in methods else None
        for prefix in ("", "/bills"):
            response = daemon.request(prefix + path.format(product="home", digest=digest), body)
            assert response.status == (400 if body else 200), path
            [operation] = methods.values()
            promised = operation["responses"][str(response.status)]["content"]
            assert response.headers["Content-Type"] in promised
    assert unpack(daemon.request("/v1/keys").data) == archive.keys_after(home, 1)
    assert daemon.request("/v1/keys?generation=-1").status == 400
    assert daemon.request("/v1/bundles/" + "0" * 64).status == 404
    assert daemon.request("/metrics").status == 404


def test_strangers_and_revoked_hosts_are_refused(daemon, home):
    alice, mallory = Sender(home, "alice"), Sender(home, "mallory")
    as_alice = alice.report()[:-64] + mallory.report()[-64:]
    assert daemon.deliver(as_alice) == (403, "bad-signature")
    assert daemon.deliver(as_alice[:20] + bytes(8) + as_alice[28:]) == (403, "unknown-host")
    keys.revoke_hosts(home, "mallory")
    assert daemon.deliver(mallory.chain[0]) == (403, "revoked-host")
    assert alice.rows(schema.reports) == mallory.rows(schema.reports) == []


@pytest.mark.parametrize("extra", [(), ("X-Other: 1",)], ids=["shortcut", "aiohttp"])
def test_both_ways_in_treat_a_delivery_alike(daemon, home, extra):
    for source, seen_at in ((PROXY, "192.0.2.1"), ("127.0.0.8", "127.0.0.8")):
        sender = Sender(home, "bob")
        body = delivery(sender.report())
        forwarded = ("X-Forwarded-For: 198.51.100.9", "X-Forwarded-For: 192.0.2.1")
        request = post(body, f"Content-Length: {len(body)}", *forwarded, *extra)
        response = send_raw(daemon, request, source=source)
        assert (response.status, response.will_close) == (200, not extra)
        assert [row.address for row in sender.rows(schema.sightings)] == [seen_at]
    assert "Ignoring X-Forwarded-For from 127.0.0.8" in daemon.log
    refused = send_raw(daemon, post(b"junk", "Content-Length: 4", *extra))
    assert (refused.status, json.loads(refused.data)["reason"]) == (400, "malformed")


def test_odd_framing_is_understood_or_refused(daemon, home):
    carol = Sender(home, "carol")
    body = delivery(carol.report())
    length, chunked = f"Content-Length: {len(body)}", "Transfer-Encoding: chunked"
    packed = gzip.compress(body)
    refused = [
        post(body, length, length),
        post(body, length, chunked),
        post(packed, f"Content-Length: {len(packed)}", "Content-Encoding: gzip"),
        b"\x16\x03\x01 not HTTP\r\n\r\n",
    ]
    assert [send_raw(daemon, request).status for request in refused] == [400] * 4
    with socket.create_connection((daemon.address, 8740)) as link:
        link.sendall(post(body[:-1], length))  # and hangs up
    assert carol.billed()[0] == 0
    whole = post(body, length)
    assert send_raw(daemon, *(whole[n : n + 1] for n in range(len(whole)))).status == 200
    assert (
        send_raw(daemon, post(b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body), chunked)).status == 200
    )
    assert carol.billed()[0] == PACKETS


def test_sizes_are_limited_with_or_without_a_declared_length(daemon):
    too_long = post(b"", f"Content-Length: {MAX_DELIVERY_BYTES + 1}")
    assert send_raw(daemon, too_long).status == 413  # before the body is sent
    for body in (bytes(1233), iter([bytes(1000)] * 2)):
        response = daemon.request("/v1/account", body)
        assert (response.status, json.loads(response.data)["reason"]) == (413, "too-large")
    assert daemon.deliver(*[b"x"] * 201) == (400, "malformed")


def test_a_flood_is_refused_and_its_neighbours_still_report(daemon, home):
    nat, flooder, neighbour = "127.0.0.77", Sender(home, "dave"), Sender(home, "erin")
    hellos = [flooder.hello()] * 200
    eventually(lambda: daemon.deliver(*hellos, source=nat) == (429, "flood"))
    fetches = (daemon.request("/v1/openapi.json", source=nat) for _ in range(200))
    assert int(next(each for each in fetches if each.status == 429).headers["Retry-After"]) > 0
    for number in (100, 200):  # as agents send them; a body over 64 KiB counts against the address
        assert daemon.deliver(*neighbour.reports(100), source=nat).number == number


def test_metrics_count_the_work_of_all_workers_and_name_no_customer(daemon, home):
    before, frank = daemon.metrics(), Sender(home, "frank")
    for report in [*frank.reports(20), frank.chain[0]]:
        daemon.deliver(report)
    daemon.deliver(b"junk")
    added = {
        'reports_total{fate="billed"}': 20,
        'reports_total{fate="repeated"}': 1,
        'requests_total{route="/v1/reports"}': 22,
        'refusals_total{reason="malformed"}': 1,
    }
    after = eventually(lambda: (now := daemon.metrics())["sent_datagrams_total"] and now)
    assert {name: after[name] - before[name] for name in added} == added
    with home.store.read() as db:
        assert after["key_expiry_timestamp_seconds"] == home.keyring(db).current.expires
    assert after["leader"] == after["store_up"] == after['product_version{product="home"}'] == 1
    assert after["sent_bytes_total"] > 100 * after["sent_datagrams_total"]
    assert "frank" not in str(after)
    assert home.config.metrics.listen.startswith("127.0.0.1:")  # as `init` left it
