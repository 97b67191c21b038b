"""`tollcast doctor`: can this host meter, hear its provider and be billed correctly?"""

import select
import socket
import struct
import time
from contextlib import ExitStack, suppress
from fcntl import ioctl
from pathlib import Path

from ..meter.watch import default_interface
from ..protocol.announcements import Listing
from ..protocol.contract import Endpoint
from ..protocol.envelope import MAX_DATAGRAM_BYTES, Envelope
from ..protocol.errors import Rejected, TollcastError
from ..protocol.text import quoted, suggest
from ..protocol.units import format_duration
from ..runtime.config import read_config
from ..runtime.multicast import join
from .checkup import Check, check_kernel, check_privileges, check_sandbox, clock_is_kept
from .config import CONFIG_FILE, AgentConfig, is_url
from .home import how_to_enrol
from .ledger import LEDGER_FILE
from .remote import Data, read_status
from .transport import HttpTransport
from .wording import ago, contract_end, has_ended

CLOCK_TOLERANCE_SECONDS = 5

_GET_FLAGS, _UP, _LOOPBACK, _MULTICAST = 0x8913, 0x1, 0x8, 0x1000  # linux/sockios.h, linux/if.h
_KEEP_TIME = "Turn on time synchronisation, as with `timedatectl set-ntp true`."


def diagnose(folder: Path, interface: str | None, url: str | None, wait: float) -> list[Check]:
    if url is not None and not is_url(url):
        raise TollcastError(
            f"--provider takes a URL like http://192.0.2.1:8740, not {quoted(url)}."
        )
    agent, status, config = _check_agent(folder)
    live = status if status and status["running"] else None
    meter, in_use = (live["meter"], live["interface"]) if live else (None, None)
    last_used, enrolled_with = (status["interface"], status["provider"]) if status else (None, None)
    metered = interface or in_use or config.interface or default_interface() or last_used
    provider, channels = _check_provider(url or config.url or enrolled_with, config, live)
    if live and not (interface or url) and live["health"]["multicast"]:
        when = ago(live["health"]["last_announcement"], live["time"])
        multicast = Check("multicast", "ok", f"The agent hears announcements, last {when}")
    else:
        if status and not url:
            own = {each["channel"] for each in status["products"]}
            channels = [each for each in channels if str(each) in own] or channels
        listening = interface or config.multicast_interface or metered
        multicast = _check_multicast(listening, channels, wait)
    return [
        agent,
        check_privileges(meter, live["health"]["meters_passed_over"] if live else {}),
        check_kernel(meter),
        check_sandbox(),
        _check_interface(metered),
        provider,
        multicast,
        check_clock(status, clock_is_kept()),
    ]


def _check_agent(folder: Path) -> tuple[Check, Data | None, AgentConfig]:
    config = AgentConfig()
    try:
        config = read_config(folder / CONFIG_FILE, AgentConfig)
        if not (folder / LEDGER_FILE).exists():
            fix = how_to_enrol()
            return Check("agent", "skipped", f"No host is enrolled in {folder}", fix), None, config
        status = read_status(folder)
    except (TollcastError, OSError) as error:
        fix = "Mend that, and run this again."
        return Check("agent", "failed", str(error).rstrip("."), fix), None, config
    if has_ended(status):
        fix = "Fetch and verify the last invoice with the agent running. Then uninstall it."
        return Check("agent", "warning", contract_end(status) or "", fix), status, config
    if not status["running"]:
        fix = "Start its service, or run `tollcast agent run`."
        return Check("agent", "failed", "Enrolled, but not running", fix), status, config
    if unrated := [each for each in status["products"] if each["problem"]]:
        detail = f"Seconds of {unrated[0]['product']} are unrated: {unrated[0]['problem']}"
        fix = "If the meter is named, give the agent a better one. Otherwise tell the provider."
        return Check("agent", "failed", detail, fix), status, config
    return Check("agent", "ok", f"Running for {status['customer']}"), status, config


def _flags(interface: str) -> int | None:
    with suppress(OSError, ValueError), socket.socket(socket.AF_UNIX) as probe:
        socket.if_nametoindex(interface)
        answer = ioctl(probe, _GET_FLAGS, struct.pack("16s24x", interface.encode()))
        return struct.unpack_from("=H", answer, 16)[0]
    return None


def _check_interface(interface: str | None) -> Check:
    if not interface:
        fix = "Connect this host, or name the interface with --interface."
        return Check("interface", "failed", "There is no default route", fix)
    if (flags := _flags(interface)) is None:
        fix = suggest(interface, [name for _, name in socket.if_nameindex()])
        return Check("interface", "failed", f"There is no interface {quoted(interface)}", fix)
    if not flags & _UP:
        fix = f"Run `ip link set {interface} up`."
        return Check("interface", "failed", f"{interface} is down", fix)
    return Check("interface", "ok", f"{interface} is up")


def _check_provider(
    url: str | None, config: AgentConfig, live: Data | None
) -> tuple[Check, list[Endpoint]]:
    """Also the channels in its directory. They are only listened to, so need no signature."""
    if url is None:
        fix = "Give its address with --provider."
        return Check("provider", "skipped", "No provider is known yet", fix), []
    began = time.monotonic()
    try:
        answer = HttpTransport(url, config.ca_file).exchange("/v1/directory")
        channels = [Envelope.read(data).parse(Listing).body.channel for data in answer]
    except Rejected as error:
        detail = f"What answers at {url} is not a Tollcast provider: {error}"
        return Check("provider", "failed", detail, "Check the address, and any portal."), []
    except (TollcastError, ValueError) as error:
        fix = "Check the route, DNS and firewall, then ask the provider. Reports wait meanwhile."
        return Check("provider", "failed", str(error).rstrip("."), fix), []
    if live and url == live["provider"] and (problem := live["health"]["provider_problem"]):
        detail = f"{url} answers, but the agent's last try failed. {problem.rstrip('.')}"
        fix = "The agent tries again within 5 minutes. If this lasts, tell the provider."
        return Check("provider", "warning", detail, fix), channels
    elapsed_ms = (time.monotonic() - began) * 1000
    return Check("provider", "ok", f"{url} answered in {elapsed_ms:.0f} ms"), channels


def _check_multicast(interface: str | None, channels: list[Endpoint], wait: float) -> Check:
    meanwhile = "Until then, changes come over HTTP, some seconds later."
    flags = _flags(interface) if interface else None
    if not interface or flags is None:
        return Check("multicast", "skipped", "There is no interface to listen on")
    if not flags & (_MULTICAST | _LOOPBACK):
        fix = f"Run `ip link set {interface} multicast on`. {meanwhile}"
        return Check("multicast", "warning", f"{interface} has multicast turned off", fix)
    if not channels:
        detail = f"{interface} can take multicast, but no channel is known"
        return Check("multicast", "skipped", detail, "Run this again when the provider answers.")
    try:
        heard = _listen(interface, channels, wait)
    except OSError as error:
        detail = f"Cannot join a channel on {interface}: {error.strerror}"
        fix = f"Give the interface an address of the channel's family. {meanwhile}"
        return Check("multicast", "warning", detail, fix)
    if heard is not None:
        return Check("multicast", "ok", f"Heard {heard} on {interface}")
    first = channels[0]
    fix = (
        f"Let IGMP or MLD, and UDP to {first}, through the firewall. "
        f"A switch that snoops needs a querier. {meanwhile}"
    )
    return Check("multicast", "warning", f"Heard nothing on {interface} in {wait:g} s", fix)


def _listen(interface: str, channels: list[Endpoint], wait: float) -> Endpoint | None:
    deadline = time.monotonic() + wait
    with ExitStack() as cleanup:
        members = {
            cleanup.enter_context(join(channel, interface)): channel
            for channel in list(dict.fromkeys(channels))[:16]
        }
        while (left := deadline - time.monotonic()) > 0:
            for member in select.select(list(members), [], [], left)[0]:
                with suppress(Rejected, BlockingIOError):
                    Envelope.read(member.recv(MAX_DATAGRAM_BYTES))
                    return members[member]
    return None


def check_clock(status: Data | None, is_kept: bool | None) -> Check:
    if status and status["health"]["clock_confirmed"]:
        error = status["wall_time"] - status["time"]
        if abs(error) <= CLOCK_TOLERANCE_SECONDS:
            return Check("clock", "ok", "It agrees with the provider's")
        way = "ahead of" if error > 0 else "behind"
        detail = f"It is {format_duration(abs(error))} {way} the provider's, which the bill follows"
        return Check("clock", "warning", detail, _KEEP_TIME)
    if is_kept is None:
        return Check("clock", "skipped", "The kernel does not say whether it is synchronised")
    if is_kept:
        return Check("clock", "ok", "It is synchronised")
    detail = "It is not synchronised, and dates usage until the provider has answered"
    return Check("clock", "warning", detail, _KEEP_TIME)
