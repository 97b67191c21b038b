"""`tollcast provider invoice`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ...protocol.errors import TollcastError
from ...protocol.text import counted
from ..options import json_option, provider_folder
from ..output import EXIT_FAILURE, print_json, say, warn

if TYPE_CHECKING:
    from ...protocol.envelope import Signed
    from ...protocol.invoice import Invoice


@click.command()
@click.argument("customer", required=False)
@click.option("--draft", is_flag=True, help="Close nothing, and show what is owed to date.")
@click.option("--new", is_flag=True, help="Show only the invoices that this run closes.")
@click.option("--issued", is_flag=True, help="Close nothing, and show every past invoice.")
@click.option("--number", type=click.IntRange(1, 2**62), help="Show this past invoice.")
@click.option("--summary", is_flag=True, help="One row for each invoice.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the lines as CSV.")
@click.option(
    "--export",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="FOLDER",
    help="Also write each signed invoice there, for `tollcast agent statement --verify FILE`.",
)
@click.option("--waive-failed", is_flag=True, help="Leave out the fees of a tariff that fails.")
@provider_folder
@json_option
@click.pass_context
def invoice(
    context: click.Context,
    customer: str | None,
    draft: bool,
    new: bool,
    issued: bool,
    number: int | None,
    summary: bool,
    as_csv: bool,
    export: Path | None,
    waive_failed: bool,
    folder: Path,
    as_json: bool,
) -> None:
    """Close the periods that have ended, for one customer or all, and print the invoices.

    Running it again prints the newest invoice again. A customer whose first period has not ended
    gets a draft to date, with no number. --new leaves both out, as an accounting system needs.

    \b
    Examples:
      tollcast provider invoice --summary
      tollcast provider invoice alice --draft
      tollcast provider invoice --new --csv --export signed/ > invoices.csv
    """
    from ...provider.billing.invoices import invoice_customers, issued_invoices
    from ...provider.home import Home

    if summary + as_csv + as_json > 1:
        raise TollcastError("Give only one of --summary, --csv and --json.")
    if draft and (issued or number):
        raise TollcastError("--draft is for what is not yet invoiced, so it has no past or number.")
    if new and (draft or issued or number):
        raise TollcastError(
            "--new is for closing periods: leave out --draft, --issued and --number."
        )
    if export is not None:
        export.mkdir(parents=True, exist_ok=True)  # before anything is closed
    outcomes = []
    with Home(folder) as home:
        if issued or number:
            found = list(issued_invoices(home, customer, number))
        else:
            outcomes = list(invoice_customers(home, customer, preview=draft, waive=waive_failed))
            found = [s for each in outcomes if each.closed or not new for s in each.invoices]
    if export is not None:
        for each in found:
            _export(each, export)
    failures = [{"customer": e.customer, "problem": e.problem} for e in outcomes if e.problem]
    closed = sum(each.closed for each in outcomes)
    if as_json:
        from ..invoice_data import describe_invoice

        described = [describe_invoice(each.body, each.digest) for each in found]
        print_json({"invoices": described, "closed": closed, "failures": failures})
    else:
        _print([each.body for each in found], summary, as_csv)
    if as_csv and outcomes and not draft and (rest := len(found) - closed):
        warn(f"This has {counted(rest, 'draft or earlier invoice')} too. --new leaves those out.")
    _warn_of_unreported([s.body for each in outcomes if each.closed for s in each.invoices[-1:]])
    for each in failures:
        warn(f"{each['customer']} was not invoiced. {each['problem']}")
    if failures:
        context.exit(EXIT_FAILURE)


def _print(invoices: Sequence["Invoice"], summary: bool, as_csv: bool) -> None:
    from ..invoice_data import print_invoices_csv
    from ..invoice_text import print_invoice, print_summary

    if as_csv:
        print_invoices_csv(invoices)
    elif not invoices:
        say("There are no invoices to show.")
    elif summary:
        print_summary(invoices)
    else:
        for index, each in enumerate(invoices):
            if index:
                say("\n")
            print_invoice(each)


def _export(signed: "Signed[Invoice]", folder: Path) -> None:
    """A customer's name is the operator's text, so only its plainest characters name a file."""
    invoice = signed.body
    name = re.sub(r"[^\w-]+", "_", invoice.customer)[:40]
    mark = f"{invoice.number:06}" if invoice.number else f"draft-{signed.digest[:4].hex()}"
    (folder / f"{mark}-{name}.invoice").write_bytes(signed.data)


def _warn_of_unreported(invoices: Sequence["Invoice"]) -> None:
    late = [
        each.customer
        for each in invoices
        if each.reckoning and any(i.kind == "silence" for i in each.reckoning.items)
    ]
    if late:
        who = late[0] if len(late) == 1 else f"{late[0]} and {len(late) - 1:,} more"
        warn(
            f"{who} had not reported all of the period. What comes later goes on the next invoice."
        )
