"""`tollcast compare`."""

from collections.abc import Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import click
from msgspec.structs import asdict

from ..protocol.errors import TollcastError
from ..protocol.money import plain, readable, total
from ..protocol.usage import sum_counts
from .counts import count_fields
from .options import json_option, pairs_option
from .output import EXIT_FAILURE, print_fields, print_json, print_table, say, warn_of
from .progress import progress_bar
from .sources import Source, source_options, span_fields, span_keys

if TYPE_CHECKING:
    from ..tariffs.comparison import Outcome


@click.command()
@click.option(
    "--tariff",
    "tariffs",
    multiple=True,
    metavar="NAME_OR_FOLDER",
    help="Repeat it for each tariff. [default: all in the catalogue that apply]",
)
@pairs_option(
    "--set",
    "values",
    "A parameter or term, for one tariff or for each that has it. "
    "A tariff given twice is TARIFF and TARIFF#2.",
    "[TARIFF:]NAME=VALUE",
)
@click.option(
    "--billing-day",
    type=click.IntRange(1, 31),
    metavar="DAY",
    help="The day of the month on which periods begin. [default: the usage's first day]",
)
@source_options
@json_option
def compare(
    tariffs: tuple[str, ...],
    values: dict[str, str],
    billing_day: int | None,
    source: Source,
    as_json: bool,
) -> int:
    """Price one capture or history under several tariffs, period fees included.

    Each total is the bill of a contract that held for just that time. Where it covers part of a
    billing period, recurring fees and allowances count in proportion, and one-off fees in full.

    \b
    Examples:
      tollcast compare --history --from -30d
      tollcast compare --capture week.pcap --address 198.51.100.7 \\
          --tariff flat --tariff volume --set flat:fee=25 --set volume:allowance=100
    """
    from ..tariffs import comparison
    from ..tariffs.quote import periods_covered, shortfalls

    offered = comparison.candidates(tariffs, values)
    with source.open(reservations=True) as trace:
        if not trace.seconds:
            raise TollcastError("There is no usage to compare the tariffs on.")
        if not tariffs:
            offered = comparison.applicable(offered, trace)
        warn_of(dict.fromkeys(text for each in offered for text in shortfalls(each.bundle, trace)))
        with progress_bar("Rating") as progress:
            outcomes = comparison.compare(offered, trace, billing_day, progress)
        priced = outcomes[0].quote
        counts = priced.counts if priced else sum_counts(each.counts for _, each in trace.busy())
    periods = periods_covered(trace, billing_day)
    if as_json:
        results = {"periods": plain(periods), "tariffs": [_keys(each) for each in outcomes]}
        print_json(span_keys(trace) | asdict(counts) | results)
    else:
        print_fields([*span_fields(trace), *count_fields(counts)])
        say()
        _print_outcomes(outcomes)
        say(f"\n{_treatment(periods)}")
    failed = any(each.error for each in outcomes)
    return EXIT_FAILURE if failed and (tariffs or not priced) else 0


def _keys(outcome: "Outcome") -> dict[str, Any]:
    candidate, quote = outcome.candidate, outcome.quote
    parameters, terms = candidate.bundle.manifest.split(candidate.values)
    return {
        "name": candidate.label,
        "values": parameters | terms,
        "charge": quote and plain(quote.charge),
        "fees": quote and {name: plain(amount) for name, amount in quote.fees.items()},
        "total": quote and plain(quote.total),
        "error": outcome.error,
    }


def _print_outcomes(outcomes: Sequence["Outcome"]) -> None:
    rows = []
    for each in outcomes:
        if (quote := each.quote) is None:
            rows.append([each.candidate.label, "", "", "failed", each.error])
            continue
        amounts = (quote.charge, total(quote.fees.values()), quote.total)
        lines = "; ".join(f"{name} {readable(n)}" for name, n in quote.fees.items() if n)
        rows.append([each.candidate.label, *map(readable, amounts), lines])
    print_table(["Tariff", "Usage", "Period fees", "Total", ""], rows, "<>>>")


def _treatment(periods: Decimal) -> str:
    share = f"{readable(periods * 100)}% of a billing period"
    if periods >= 1:
        share = "one billing period" if periods == 1 else f"{periods:.2f} billing periods"
    return (
        f"Each total is the bill for this time alone: {share}.\n"
        "In a part of a period, recurring fees and allowances count in proportion, and one-off\n"
        "fees in full. Nothing is projected to a whole period."
    )
