"""`tollcast provider contract import`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click

from ...protocol.errors import TollcastError
from ...protocol.text import printable
from ..options import json_option, provider_folder
from ..output import print_csv, print_json, print_table, say, warn_of
from .offer import expires_option

if TYPE_CHECKING:
    from ...provider.contracting.importing import Newcomer


@click.command("import")
@click.argument("file", type=click.File("rb"))
@click.option("--dry-run", is_flag=True, help="Show how the file is read, and import nothing.")
@click.option("--encoding", help="A code page such as cp1252, for a file that is not Unicode.")
@click.option("--decimal", type=click.Choice(["point", "comma"]), help="What 1,234 and 1.234 mean.")
@click.option("--dates", type=click.Choice(["dmy", "mdy"]), help="What 01/02/2027 means.")
@click.option("--ignore", multiple=True, metavar="COLUMN", help="Pass over this column.")
@click.option("--allow-overlap", is_flag=True, help="Let two customers share an address.")
@expires_option
@click.option("--csv", "as_csv", is_flag=True, help="Print the tokens as CSV, for a mail merge.")
@provider_folder
@json_option
def import_(
    file: BinaryIO,
    dry_run: bool,
    encoding: str | None,
    decimal: str | None,
    dates: str | None,
    ignore: tuple[str, ...],
    allow_overlap: bool,
    lifetime: int,
    as_csv: bool,
    folder: Path,
    as_json: bool,
) -> None:
    """Sign a contract for each row of a spreadsheet's CSV, and print the tokens.

    It needs the columns customer and product. Others are address, billing day, time zone,
    currency, report every, notice, fallback rate, loss allowance, ECN only, hosts, start, end,
    `term NAME`, `cap NAME` and `zone NAME`. If any row is bad, nothing is imported.
    The limits are 20,000 rows and 16 MiB.

    \b
    Examples:
      tollcast provider contract import customers.csv --dry-run
      tollcast provider contract import customers.csv --encoding cp1252 --csv > tokens.csv
    """
    from ...provider.contracting.contract_changes import describe_contract
    from ...provider.contracting.contract_sheet import Habits
    from ...provider.contracting.importing import carry_out, plan_import
    from ...provider.contracting.spreadsheet import MAX_FILE_BYTES
    from ...provider.home import Home

    if as_csv and (as_json or dry_run):
        raise TollcastError("--csv prints tokens, so it goes with neither --json nor --dry-run.")
    habits = Habits(encoding, {"point": ".", "comma": ","}.get(decimal or ""), dates, ignore)
    data, source = file.read(MAX_FILE_BYTES + 1), printable(getattr(file, "name", "The input"))
    with Home(folder) as home:
        plan = plan_import(home, data, source, habits, allow_overlap)
        made = plan.newcomers if dry_run else carry_out(home, plan, lifetime)
    warn_of(plan.warnings)
    tokens = [(e.contract.customer, each.token()) for e in made for each in e.invitations]
    if as_json:
        listed = [
            {"row": each.row, **describe_contract(each.contract), "hosts": each.hosts}
            | {"tokens": [invitation.token() for invitation in each.invitations]}
            for each in made
        ]
        print_json({"contracts": listed, "dry_run": dry_run})
    elif as_csv:
        print_csv(["customer", "token"], tokens)
    elif dry_run:
        _preview(made)
    else:
        print_table(["Customer", "Token"], tokens)
        say(f"\nImported {len(made):,}. A token enrols one host: `tollcast agent enrol TOKEN`.")


def _preview(newcomers: Sequence["Newcomer"]) -> None:
    from ...provider.contracting.contract_changes import clauses

    rows = [
        {"Customer": each.contract.customer, "Hosts": each.hosts, "Day": each.contract.billing_day}
        | {"Time zone": each.contract.timezone, **clauses(each.contract)}
        for each in newcomers
    ]
    names = [n for n in {name: None for row in rows for name in row} if n != "Provider at"]
    print_table(names, ([row.get(name, "") for name in names] for row in rows), "<>>")
    say(f"\nThis was a dry run. Without --dry-run, it imports these {len(rows):,}.")
