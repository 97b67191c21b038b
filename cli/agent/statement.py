"""`tollcast agent statement`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ...protocol.errors import Reason, Rejected, TollcastError
from ..options import agent_folder, json_option
from ..output import EXIT_FINDING, EXIT_INCONCLUSIVE, print_json, print_table, say, warn

if TYPE_CHECKING:
    from ...agent.core import Agent
    from ...agent.verification import Verification

_RESULTS = {"agrees": "ok", "discrepancy": "DISCREPANCY", "unseen": "cannot see"}


@click.command()
@click.argument(
    "file", required=False, type=click.Path(dir_okay=False, exists=True, path_type=Path)
)
@click.option("--verify", is_flag=True, help="Check it against this host's own books, offline.")
@click.option("--quick", is_flag=True, help="With --verify, do not rate the evidence again.")
@click.option("--number", type=click.IntRange(min=1), help="This invoice, not the newest.")
@click.option("--current", is_flag=True, help="The period that is running, not an invoice.")
@click.option("--list", "as_list", is_flag=True, help="List the invoices that this host holds.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the lines as CSV.")
@agent_folder
@json_option
def statement(
    file: Path | None,
    verify: bool,
    quick: bool,
    number: int | None,
    current: bool,
    as_list: bool,
    as_csv: bool,
    folder: Path,
    as_json: bool,
) -> None:
    """Show the newest invoice, or the current period if there is none yet.

    FILE is a signed invoice that the provider exported. With --verify, the exit code is 1 for a
    discrepancy, and 3 if there is no invoice to check.

    \b
    Examples:
      tollcast agent statement
      tollcast agent statement --verify
      tollcast agent statement --verify 000042-alice.invoice
    """
    from ...agent.home import open_agent
    from ...agent.statements import choose_invoice

    if sum(map(bool, (file, number, current, as_list))) > 1:
        raise TollcastError("Give only one of FILE, --number, --current and --list.")
    if as_csv and as_json:
        raise TollcastError("Give --csv or --json, not both.")
    if verify and (current or as_list or as_csv):
        raise TollcastError("--verify checks one invoice: leave out --current, --list and --csv.")
    with open_agent(folder, write=False) as agent:
        if as_list:
            _list(agent, as_csv, as_json)
            return
        data = None if current else _read(file) if file else choose_invoice(agent.ledger, number)
        try:
            if verify and data is not None:
                code = _verify(agent, data, quick, as_json)
            else:
                _show(agent, data, verify, as_csv, as_json)
                code = EXIT_INCONCLUSIVE if verify else 0
        except Rejected as error:
            raise _unusable(file, error) if file else error from None
    click.get_current_context().exit(code)


def _read(file: Path) -> bytes:
    from ...protocol.invoice import Invoice

    with file.open("rb") as stream:
        return stream.read(Invoice.MAX_BYTES + 1)


def _unusable(file: Path, error: Rejected) -> TollcastError:
    advice = {
        Reason.MALFORMED: " Ask for the file that `tollcast provider invoice --export` writes.",
        Reason.UNKNOWN_KEY: " If the provider has a new key, let the agent run to learn of it.",
    }
    return TollcastError(f"Cannot use {file}: {error}.{advice.get(error.reason, '')}")


def _list(agent: "Agent", as_csv: bool, as_json: bool) -> None:
    from ...agent.statements import held_invoice, invoice_numbers
    from ..invoice_data import describe_invoice, print_invoices_csv
    from ..invoice_text import print_summary

    held = [
        s for number in invoice_numbers(agent.ledger) if (s := held_invoice(agent.ledger, number))
    ]
    if as_json:
        print_json({"invoices": [describe_invoice(each.body, each.digest) for each in held]})
    elif held or as_csv:
        (print_invoices_csv if as_csv else print_summary)(each.body for each in held)
    else:
        say("This host holds no invoice yet. The daemon fetches each when it is issued.")


def _show(agent: "Agent", data: bytes | None, verify: bool, as_csv: bool, as_json: bool) -> None:
    from ...agent.own_account import Reported, running_statement
    from ...agent.verification import open_invoice
    from ..invoice_data import describe_invoice, print_invoices_csv
    from ..invoice_text import print_invoice

    signed = None if data is None else open_invoice(agent, data)
    invoice = signed.body if signed else running_statement(agent)
    own = None if signed else invoice.reckoning
    if own and Reported(agent, agent.outbox.chain.number).has_lost(own.period):
        warn(
            "The ledger was restored from a backup, and lacks usage that it had reported. "
            "That shows here as a gap, and on the invoice as it was reported."
        )
    if as_json:
        verdict = {"verdict": "inconclusive", "checks": []} if verify else {}
        print_json({"invoice": describe_invoice(invoice, signed and signed.digest), **verdict})
    elif as_csv:
        print_invoices_csv([invoice])
    elif signed:
        print_invoice(invoice)
    else:
        print_invoice(invoice, "This host's own statement")
        if verify:
            say("\nThere is no invoice to verify yet. The daemon fetches each when it is issued.")


def _verify(agent: "Agent", data: bytes, quick: bool, as_json: bool) -> int:
    from ...agent.verification import verify_invoice
    from ..invoice_data import describe_invoice

    found = verify_invoice(agent, data, rerate=not quick)
    if as_json:
        result: dict[str, Any] = {
            "invoice": found.invoice and describe_invoice(found.invoice),
            "verdict": "discrepancy" if found.discrepancies else "consistent",
            "checks": [each._asdict() for each in found.checks],
        }
        print_json(result)
    else:
        _print_verification(found)
    return EXIT_FINDING if found.discrepancies else 0


def _print_verification(found: "Verification") -> None:
    from ..invoice_text import print_invoice

    if found.invoice is not None:
        print_invoice(found.invoice)
        say()
    rows = [(c.subject, c.period or "", _RESULTS[c.result], c.detail) for c in found.checks]
    print_table(["Check", "Period", "Result", "Detail"], rows, "<>")
    if found.discrepancies:
        say("\nThe invoice does not agree with this host's books. Keep it, and tell the provider.")
    elif any(each.result == "unseen" for each in found.checks):
        say("\nThe invoice agrees with all that this host can see.")
    else:
        say("\nThe invoice agrees with this host's books.")
