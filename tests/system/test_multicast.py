"""Real multicast: over IPv6, through a switch that forgets, and under a flood."""

import socket
import struct
import sys

import pytest

from tests.support.commands import eventually, require_program
from tests.support.site import PORT, PROVIDER6, Site
from tollcast.cli.demo.namespaces import Lan
from tollcast.protocol.contract import Endpoint
from tollcast.runtime.multicast import join

pytestmark = pytest.mark.root

FLOOD = """
import os, socket, sys, time
from tollcast.runtime.multicast import open_sender
group, port, head = sys.argv[1], int(sys.argv[2]), bytes.fromhex(sys.argv[3])
sender = open_sender(group, "eth0", 1)
for _ in range(3000):
    for _ in range(40):
        sender.sendto(head + os.urandom(200), (group, port))
    time.sleep(0.02)
"""


def cut_http(host):
    require_program("nft")
    host.shell(f"""
        nft add table inet cut
        nft 'add chain inet cut out {{ type filter hook output priority 0; }}'
        nft add rule inet cut out tcp dport {PORT} reject with tcp reset
    """)


def channel_of(host):
    group, _, port = host.status()["products"][0]["channel"].rpartition(":")
    return Endpoint(group.strip("[]"), int(port))


def test_ipv6_multicast_alone_carries_a_new_tariff_with_the_chosen_ttl(tmp_path):
    with Site(tmp_path) as site:
        provider = site.provider
        provider.endpoint = (PROVIDER6, PORT)
        provider.run("provider", "init", "--listen", f"[{PROVIDER6}]:{PORT}")
        settings = provider.folder / "provider.toml"
        settings.write_text(settings.read_text().replace("# ttl = 16", "ttl = 7"))
        provider.start()
        provider.publish("home", "packet-count-linear")
        host = site.add_customer("alice")
        cut_http(host)
        with host.namespace.entered():
            ear = join(channel_of(host), Lan.HOST_INTERFACE)
        with ear:
            ear.settimeout(30)
            ear.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
            provider.publish("home", "congestion-sensitive-linear", price_out=1)
            assert ear.recvmsg(2000, 100)[1][0][2] == struct.pack("i", 7)
        eventually(lambda: host.version() == 2)
        host.send(3)
        eventually(lambda: host.status()["period"]["charge"] == "3")


def test_a1_a_snooping_switch_forgets_the_host(site):
    provider = site.provider
    settings = provider.folder / "provider.toml"
    settings.write_text(settings.read_text().replace("# repeat_seconds = 5", "repeat_seconds = 1"))
    provider.stop()
    provider.start()
    provider.publish("home", "packet-count-linear")
    host = site.add_customer("alice", "--report-every", 300)
    eventually(lambda: host.status()["health"]["multicast"])

    # The bridge counts the host's membership reports, and forwards none of the provider's groups.
    provider.shell("""
        nft add table bridge snoop
        nft 'add chain bridge snoop out { type filter hook output priority 0; }'
        nft 'add chain bridge snoop in { type filter hook prerouting priority 0; }'
        nft add rule bridge snoop out ip daddr 239.0.0.0/8 drop
    """)
    provider.adjust("home", price_out=2)
    eventually(lambda: "No multicast is heard" in host.log)
    provider.shell("nft add rule bridge snoop in ip protocol igmp counter")
    eventually(lambda: host.version() == 2)
    eventually(lambda: "packets 0 " not in provider.shell("nft list chain bridge snoop in"))

    provider.shell("nft delete table bridge snoop")
    eventually(lambda: "Multicast is heard again" in host.log)


def test_a_flood_of_forgeries_costs_no_second_and_hides_no_change(site):
    site.provider.publish("home", "packet-count-linear")
    host = site.add_customer("alice")
    channel = channel_of(host)
    attacker = site.add_host()
    with attacker.namespace.entered():
        ear = join(channel, Lan.HOST_INTERFACE)
    with ear:
        ear.settimeout(30)
        # A real header, so that each forgery calls for a signature check.
        head = ear.recv(2000)[:33]
    attacker.spawn(sys.executable, "-c", FLOOD, channel.address, channel.port, head.hex())
    eventually(lambda: host.status()["health"]["rejections"].get("flood", 0) > 2000)
    site.provider.adjust("home", price_out=2)
    eventually(lambda: host.version() == 2)
    period = host.status()["period"]
    assert (period["gap_seconds"], period["unrated_seconds"]) == (0, 0)
    assert len(host.log.splitlines()) < 30
