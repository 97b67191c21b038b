"""The daemons as services: readiness, signals, sockets, and backups while they run."""

import os
import re
import signal
import socket
import stat
from pathlib import Path

import psutil
import pytest

from tests.support.commands import TOLLCAST, eventually
from tests.support.site import PROVIDER
from tollcast.protocol.errors import TollcastError
from tollcast.runtime.client import ask

pytestmark = pytest.mark.root


def test_the_agent_as_a_service(site, tmp_path, monkeypatch):
    site.provider.publish("home", "packet-count-linear", price_out=1)
    host = site.add_customer("alice", "--report-every", 3600, start=False)
    manager = host.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    manager.bind("\0manager")
    manager.settimeout(30)
    with monkeypatch.context() as patch:
        patch.setenv("NOTIFY_SOCKET", "@manager")
        patch.setenv("WATCHDOG_USEC", "3000000")
        host.start()
    assert [manager.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    manager.close()

    for node in (host, site.provider):
        assert "is already running" in node.run(node.side, "run", code=2).stderr
    modes = [
        stat.S_IMODE((host.folder / f"{n}.sock").stat().st_mode) for n in ("status", "control")
    ]
    assert modes == [0o666, 0o600]
    with pytest.raises(TollcastError, match="Bad request"):
        ask(host.folder, "status", surprise=1)
    assert "price_out * usage.packets_out" in host.run("agent", "tariff").stdout

    for text, logged in (("metre = 1", "Did you mean 'meter'"), ("evidence_days = 40", "Reloaded")):
        (host.folder / "agent.toml").write_text(text)
        host.daemon.send_signal(signal.SIGHUP)
        eventually(lambda logged=logged: logged in host.log)

    host.run("agent", "backup", tmp_path / "agent.zip")
    host.send(5)
    eventually(lambda: host.status()["period"]["packets_out"] == 5)
    os.killpg(host.daemon.pid, signal.SIGINT)  # as Ctrl-C does, to its sandbox too
    assert host.daemon.wait(30) == 0
    reported = site.provider.customer("alice")
    assert (reported["charge"], reported["unrated_seconds"]) == ("5", 0)

    restore = ("agent", "restore", tmp_path / "agent.zip")
    assert "already holds a host" in host.run(*restore, code=2).stderr
    host.folder.rename(tmp_path / "lost")
    host.run(*restore)
    host.start()
    eventually(lambda: "restored from a backup" in host.log)
    host.send(2)
    eventually(lambda: host.status()["period"]["packets_out"] >= 2)
    host.stop()
    assert site.provider.customer("alice")["charge"] == "7"
    assert "restored from a backup" in host.run("agent", "statement").stderr


def test_the_sandbox_gets_none_of_the_daemons_capabilities(site):
    site.provider.publish("home", "packet-count-linear")
    host = site.add_customer("alice", start=False)
    rights = "+bpf,+net_admin,+net_raw"
    as_service = ("setpriv", f"--inh-caps={rights}", f"--ambient-caps={rights}")
    daemon = host.spawn(*as_service, *TOLLCAST, "agent", "run", "--dir", host.folder)
    child, *_ = eventually(psutil.Process(daemon.pid).children)
    assert re.search(r"CapAmb:\s+0+\n", Path(f"/proc/{child.pid}/status").read_text())


def test_an_agent_with_nothing_to_meter_says_so(site):
    site.provider.publish("home", "packet-count-linear")
    host = site.add_customer("alice", start=False)
    host.shell("ip route del default; ip -6 route del default")
    host.launch()
    host.wait_until_ready()
    assert "WARNING Nothing is metered" in host.log
    assert "no interface" in host.run("agent", "status", "--line", "--check", code=1).stdout
    host.shell(f"ip route add default via {PROVIDER}")
    eventually(lambda: host.status()["interface"])
    host.run("agent", "status", "--check")
    assert "WARNING Metering" not in host.log
