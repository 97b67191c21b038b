"""`tollcast agent history`."""

from datetime import datetime, tzinfo
from decimal import Decimal
from pathlib import Path
from typing import Any

import click

from ...protocol.errors import TollcastError
from ...protocol.units import parse_time, time_zone
from ..options import agent_folder, json_option
from ..output import print_csv, print_json, print_table, say

_USUAL_SECONDS = {"hour": 86400, "day": 31 * 86400}
_COLUMNS = (
    "start end packets_in packets_out bytes_in bytes_out ce_in charge currency free_bytes_in "
    "free_bytes_out metered_seconds recovered_seconds gap_seconds unrated_seconds"
).split()


@click.command()
@click.option(
    "--by", type=click.Choice(["hour", "day", "period"]), default="day", show_default=True
)
@click.option(
    "--from",
    "first",
    metavar="WHEN",
    help="Like 2027-01-01, -7d or all. [default: a day of hours, a month of days, all periods]",
)
@click.option("--to", "last", metavar="WHEN", help="Up to, and not including. [default: now]")
@click.option("--csv", "as_csv", is_flag=True, help="Print the rows as CSV.")
@agent_folder
@json_option
def history(
    by: str, first: str | None, last: str | None, as_csv: bool, folder: Path, as_json: bool
) -> None:
    """Show or export past usage and charges.

    Hours, days and periods are those of the contract's time zone, and so is a WHEN without one.
    Charges leave out what only an invoice adds, such as fees.

    \b
    Examples:
      tollcast agent history --by hour
      tollcast agent history --from 2027-01-01 --to 2027-02-01 --csv > january.csv
    """
    from ...agent.remote import add_rows, read_history, read_status
    from ...agent.wording import history_table

    if as_csv and as_json:
        raise TollcastError("Give --csv or --json, not both.")
    status = read_status(folder)
    now, zone = status["time"], time_zone(status["timezone"])
    end = parse_time(last, now, zone) if last else now + 1
    if first is None:
        start = max(0, end - _USUAL_SECONDS.get(by, end))
    else:
        start = 0 if first == "all" else parse_time(first, now, zone)
    if last and start >= end:
        raise TollcastError("--from must be earlier than --to.")
    rows = read_history(folder, by=by, start=start, **{"end": end} if last else {})
    if as_json:
        about = {key: status[key] for key in ("customer", "currency", "timezone")}
        print_json({**about, "by": by, "rows": rows, "total": add_rows(rows) or None})
    elif as_csv:
        print_csv(_COLUMNS, (_cells(row, status["currency"], zone) for row in rows))
    elif rows:
        headings, *table = history_table(rows, by, status)
        headings[0] += f" ({status['timezone']})"
        print_table(headings, table, "<>>>>>>")
    else:
        say("Nothing was metered in that time.")


def _cells(row: dict[str, Any], currency: str, zone: tzinfo) -> list[object]:
    times = {key: datetime.fromtimestamp(row[key], zone).isoformat() for key in ("start", "end")}
    values = row | times | {"charge": Decimal(row["charge"]), "currency": currency}
    return [values[column] for column in _COLUMNS]
