"""`tollcast rate`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click
from msgspec import to_builtins
from msgspec.structs import asdict

from ..protocol.money import plain
from ..protocol.units import format_rate, format_time, time_zone
from .counts import count_fields
from .options import json_option, pairs_option
from .output import print_fields, print_json, print_table, say, warn_of
from .progress import progress_bar
from .sources import Source, source_options, span_fields, span_keys

if TYPE_CHECKING:
    from ..protocol.contract import Grant

_RESERVATIONS_SHOWN = 20


@click.command()
@click.option("--tariff", required=True, metavar="NAME_OR_FOLDER", help="The tariff to apply.")
@pairs_option("--set", "values", "A parameter or a term.")
@source_options
@json_option
def rate(tariff: str, values: dict[str, str], source: Source, as_json: bool) -> None:
    """Price an address's traffic in a capture, or this host's history.

    The charge is that of every second from the first packet to the last. It leaves out period
    fees, which `tollcast compare` adds. RSVP messages in a capture count as reservations.

    \b
    Examples:
      tollcast rate --capture day.pcap --address 198.51.100.7 \\
          --tariff packet-count-linear --set price_out=0.00002
      tollcast rate --history --from -7d --tariff ./my-tariff
    """
    from ..tariffs.bundle import find_bundle
    from ..tariffs.quote import quote, shortfalls
    from ..tariffs.sandbox import Sandbox

    bundle = find_bundle(tariff)
    parameters, terms = bundle.manifest.split(values)
    with Sandbox() as sandbox:
        has_fees = sandbox.load(bundle).defines("settle")
        with source.open(reservations=True) as trace:
            warn_of(shortfalls(bundle, trace))
            with progress_bar("Rating") as progress:
                priced = quote(sandbox, bundle, values, trace, progress=progress)
    name = bundle.manifest.name
    if as_json:
        reservations = [_reservation_keys(each) for each in trace.grants]
        print_json(
            {"charge": plain(priced.charge), "tariff": name, "values": parameters | terms}
            | span_keys(trace)
            | asdict(priced.counts)
            | {"reservations": reservations}
        )
        return
    charge = ("Charge", plain(priced.charge))
    print_fields([("Tariff", name), *span_fields(trace), *count_fields(priced.counts), charge])
    if trace.grants:
        say()
        _print_reservations(trace.grants, trace.timezone)
    if has_fees:
        say(f"\n{name} also settles each billing period. `tollcast compare` includes that.")


def _reservation_keys(grant: "Grant") -> dict[str, Any]:
    return {"start": grant.start, "end": grant.end, **to_builtins(asdict(grant.flow))}


def _print_reservations(grants: Sequence["Grant"], timezone: str) -> None:
    zone = time_zone(timezone)
    rows = [
        (
            each.flow.service,
            format_rate(float(each.flow.reserved_rate)),
            format_time(each.start, zone),
            "" if each.end is None else format_time(each.end, zone),
        )
        for each in grants[:_RESERVATIONS_SHOWN]
    ]
    print_table(["Reservation", "Rate", "From", "Until"], rows, "<>")
    if len(grants) > len(rows):
        say(f"and {len(grants) - len(rows):,} more, which --json lists")
