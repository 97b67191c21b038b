"""`tollcast meter`."""

from collections.abc import Iterable
from contextlib import closing
from datetime import UTC
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from msgspec.structs import asdict

from ..meter.choice import METERS
from ..protocol.errors import TollcastError
from ..protocol.units import format_bytes, format_time, parse_seconds
from ..protocol.usage import SLOTS_PER_SECOND, Counts
from .counts import count_fields
from .options import json_option
from .output import print_fields, print_json, print_table, say, warn_of
from .progress import progress_bar
from .sources import capture_options, plan_of

if TYPE_CHECKING:
    from ..meter.capture.reader import Reader

DEFAULT_SECONDS, MAX_SECONDS = 10, 86400


@click.command()
@capture_options
@click.option(
    "--top",
    type=click.IntRange(1, 10_000),
    default=10,
    show_default=True,
    metavar="N",
    help="Without --address: how many of the busiest addresses to list.",
)
@click.option("--interface", metavar="IF", help="Count live on this interface.")
@click.option("--seconds", metavar="N", help=f"For how long. [default: {DEFAULT_SECONDS}]")
@click.option("--meter", "kind", type=click.Choice(METERS), default="auto", help="Which meter.")
@json_option
def meter(
    captures: tuple[Path, ...],
    addresses: tuple[str, ...],
    mtu: int | None,
    top: int,
    interface: str | None,
    seconds: str | None,
    kind: str,
    as_json: bool,
) -> None:
    """Count packets and IP bytes, in a capture or live.

    A capture may be compressed, or `-` for standard input. Without --address, its busiest
    addresses are listed. There is no contract here, so nothing is left out as free.

    \b
    Examples:
      tollcast meter --capture day.pcap
      tollcast meter --capture uplink-*.pcap.gz --address 198.51.100.7
      sudo tollcast meter --interface eth0 --seconds 10
    """
    live = interface is not None or seconds is not None or kind not in ("auto", "capture")
    if live == bool(captures):
        raise TollcastError("Give either --capture FILE, or --interface IF with --seconds N.")
    if live and mtu:
        raise TollcastError("--mtu goes with --capture. A live meter knows each packet's size.")
    if live:
        _count_live(interface, kind, addresses, seconds or str(DEFAULT_SECONDS), as_json)
    elif addresses:
        _count_capture(captures, addresses, mtu, as_json)
    else:
        _list_busiest(captures, top, mtu, as_json)


def _count_capture(
    captures: tuple[Path, ...], addresses: tuple[str, ...], mtu: int | None, as_json: bool
) -> None:
    from ..meter.capture.totals import total_capture

    with progress_bar("Reading") as progress:
        totals = total_capture(captures, plan_of(addresses), mtu, progress)
    doubts = {"merged": totals.merged, "undecided": totals.undecided}
    result = asdict(totals.counts) | _capture_keys(totals.reader) | doubts
    warn_of(totals.warnings)
    if as_json:
        print_json(result | {"warnings": totals.warnings})
    else:
        print_fields([*count_fields(totals.counts), *_capture_fields(totals.reader)])


def _list_busiest(captures: tuple[Path, ...], top: int, mtu: int | None, as_json: bool) -> None:
    from ..meter.capture.totals import busiest_addresses

    with progress_bar("Reading") as progress:
        busiest = busiest_addresses(captures, top, mtu, progress)
    found = busiest.addresses.items()
    warn_of(busiest.warnings)
    if as_json:
        listed = [{"address": address, **asdict(counts)} for address, counts in found]
        print_json(
            {"addresses": listed, **_capture_keys(busiest.reader), "warnings": busiest.warnings}
        )
        return
    print_fields(_capture_fields(busiest.reader))
    if found:
        say()
        headings = ["Address", "Packets in", "Bytes in", "Packets out", "Bytes out"]
        print_table(headings, ([address, *_cells(each)] for address, each in found), "<>>>>")
        say("\nThese are the busiest addresses. Count or price one with --address.")


def _count_live(
    interface: str | None, kind: str, addresses: tuple[str, ...], duration: str, as_json: bool
) -> None:
    from ..meter.choice import MeterRequest, open_meter
    from ..meter.spell import count_for

    seconds = float(parse_seconds(duration, "--seconds"))
    if not 0.1 <= seconds <= MAX_SECONDS:
        raise TollcastError(f"--seconds is from 0.1 to {MAX_SECONDS}.")
    choice = open_meter(MeterRequest(interface, kind), plan_of(addresses))
    with closing(choice.meter) as live, progress_bar(f"Metering {live.interface}") as progress:
        spell, where = count_for(live, seconds, progress), live.interface or interface
    warnings = list(spell.notes)
    if live.approximate:
        reasons = "".join(
            f" The {n} meter cannot run: {why}." for n, why in choice.passed_over.items()
        )
        warnings.append(
            f"The {live.name} meter is approximate: it has only the interface's totals, and "
            f"cannot tell addresses apart.{reasons}"
        )
    if spell.dropped:
        warnings.append(f"The meter's buffer overflowed: it missed {spell.dropped:,} packets.")
    if gap := spell.gap_slots / SLOTS_PER_SECOND:
        warnings.append(f"Nothing could be counted for {gap:g} s of this time.")
    facts = {"meter": live.name, "approximate": live.approximate, "interface": where}
    facts |= {"seconds": seconds, "gap_seconds": gap, "dropped": spell.dropped}
    warn_of(warnings)
    if as_json:
        print_json(asdict(spell.counts) | facts | {"warnings": warnings})
    else:
        name = f"{live.name} (approximate)" if live.approximate else live.name
        how = ("Meter", f"{name}, on {where or 'no interface'} for {seconds:g} s")
        print_fields([*count_fields(spell.counts), how, ("Dropped", f"{spell.dropped:,}")])


def _capture_keys(reader: "Reader") -> dict[str, Any]:
    return {
        "meter": "capture",
        "frames": reader.frames,
        "duplicates": reader.duplicates,
        "unreadable": reader.unreadable,
        "dropped": reader.dropped if reader.dropped or reader.drops_recorded else None,
    }


def _capture_fields(reader: "Reader") -> Iterable[tuple[str, str]]:
    first, last = reader.coverage.first_ns, reader.coverage.last_ns
    yield "Frames", f"{reader.frames:,} in the capture"
    if first is not None and last is not None:
        yield "Time", f"{format_time(first // 10**9, UTC)} to {format_time(last // 10**9, UTC)}"
    if reader.duplicates:
        yield "Duplicates", f"{reader.duplicates:,}, seen on another interface and counted once"
    known = reader.dropped or reader.drops_recorded
    yield "Dropped", f"{reader.dropped:,}" if known else "not recorded"


def _cells(counts: Counts) -> list[str]:
    return [
        f"{counts.packets_in:,}",
        format_bytes(counts.bytes_in),
        f"{counts.packets_out:,}",
        format_bytes(counts.bytes_out),
    ]
