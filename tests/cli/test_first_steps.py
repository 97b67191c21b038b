"""The slips that a newcomer makes, and what the commands then say."""

import os
import pwd
import socket

import pytest

from tests.support.commands import tollcast, tollcast_json
from tollcast.agent.home import require_enrolled
from tollcast.protocol.errors import TollcastError
from tollcast.runtime import systemd


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("agnet", "agent"), ("agent enroll", "enrol"), ("provider ivnite", "invite")],
)
def test_a_mistyped_command_gets_a_suggestion(typed, meant):
    assert f"Did you mean '{meant}'?" in tollcast(*typed.split(), code=2).stderr


def test_init_names_an_address_that_is_not_this_machines(tmp_path):
    done = tollcast("provider", "init", "--listen", "203.0.113.9:8740", "--dir", tmp_path, code=2)
    assert "no interface here has the address 203.0.113.9" in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_token_is_said_to_outlast_a_provider_that_is_not_running(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        provider = ("--dir", tmp_path / "provider")
        tollcast("provider", "init", "--listen", f"127.0.0.1:{closed.getsockname()[1]}", *provider)
        tollcast("provider", "publish", "home", "flat", *provider)
        token = tollcast_json("provider", "invite", "al", "--product", "home", *provider)["token"]
        done = tollcast("agent", "enrol", token, "--dir", tmp_path / "agent", code=2)
    assert "Connection refused. The token is still good" in done.stderr


def test_sudo_is_pointed_to_a_host_that_was_enrolled_without_it(tmp_path, monkeypatch):
    own = tmp_path / ".local/state/tollcast/agent"
    own.mkdir(parents=True)
    (own / "ledger.sqlite").touch()
    monkeypatch.setenv("SUDO_USER", "carol")
    user = pwd.struct_passwd(("carol", "x", 1000, 1000, "", str(tmp_path), "/bin/sh"))
    monkeypatch.setattr(pwd, "getpwnam", {"carol": user}.__getitem__)
    with pytest.raises(TollcastError, match=f"--dir {own}"):
        require_enrolled(tmp_path / "system")


def test_installing_a_unit_asks_for_sudo(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setattr(systemd, "UNIT_FOLDER", tmp_path)
    with pytest.raises(TollcastError, match="Run it with sudo"):
        systemd.install("agent")


def test_config_check_warns_of_a_missing_interface_and_explains_a_share(tmp_path):
    file = tmp_path / "provider.toml"
    settings = 'listen = "127.0.0.1:1"\nurl = "http://127.0.0.1:1"\n[audit]\n'
    file.write_text(f'{settings}interface = "loo"')
    said = tollcast("provider", "config", "check", file).stderr
    assert "audit.interface: there is no 'loo' here now. Did you mean 'lo'?" in said
    file.write_text(f'{settings}rate = "0.1%"')
    said = tollcast("provider", "config", "check", file, code=2).stderr
    assert "audit.rate: expected a plain number" in said
