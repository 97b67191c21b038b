"""`tollcast agent enrol` and `run`."""

import os
import shlex
from pathlib import Path

import click

from ...protocol.errors import TollcastError
from ...runtime.folder import system_folder
from ..options import agent_folder, json_option
from ..output import print_json, say, warn


@click.command()
@click.argument("token")
@click.option(
    "--ca-file",
    type=click.Path(exists=True, dir_okay=False, resolve_path=True),
    help="A certificate authority to trust for the provider's HTTPS.",
)
@agent_folder
@json_option
def enrol(token: str, ca_file: str | None, folder: Path, as_json: bool) -> None:
    """Join a provider with the token that it gave you.

    TOKEN may be - to read it from standard input, which keeps it out of the shell's history.

    \b
    Example:
      tollcast agent enrol tollcast1_svzw…
    """
    import asyncio
    import sys

    from ...agent import enrolment
    from ...agent.transport import HttpTransport, Unreachable
    from ...protocol.invitation import Invitation
    from ...protocol.keys import fingerprint
    from ...protocol.text import decode_text

    if token == "-":
        token = decode_text(sys.stdin.buffer.read(16384), "the token")
    invitation = Invitation.from_token(token)
    transport = HttpTransport(invitation.url, ca_file or "")
    try:
        membership, contract = asyncio.run(
            enrolment.enrol(folder, invitation, transport, ca_file or "")
        )
    except Unreachable as error:
        raise TollcastError(f"{error} The token is still good, so try again.") from None
    result = {
        "dir": str(folder),
        "customer": contract.customer,
        "host": membership.host,
        "provider": membership.url,
        "products": contract.products,
        "root_key": fingerprint(membership.root),
    }
    if as_json:
        print_json(result)
    else:
        say(
            f"Enrolled with {membership.url} as {contract.customer}, "
            f"on {', '.join(contract.products)}, in {folder}."
        )
        say(f"The provider's root key is {result['root_key']}.")
        say("Next: tollcast agent run")
        if os.geteuid() != 0:
            warn(
                "Exact counting needs root. For that, and for the service, move the folder first: "
                f"sudo mv -T {shlex.quote(str(folder))} {system_folder('agent')}"
            )


@click.command()
@click.option("--interface", help="The interface to meter. [default: the default route's]")
@click.option(
    "--meter",
    type=click.Choice(["auto", "kernel", "socket", "counters", "capture"]),
    help="How to count. [default: auto, the best that the privileges allow]",
)
@click.option(
    "--capture",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Play this capture as the clock reaches its packets, instead of metering.",
)
@agent_folder
def run(interface: str | None, meter: str | None, capture: Path | None, folder: Path) -> None:
    """Run the agent daemon in the foreground.

    \b
    Example:
      sudo tollcast agent run --interface eth0
    """
    from ...agent.daemon import Overrides, run_agent
    from ...runtime.service import start_log

    start_log()
    run_agent(folder, Overrides(interface, meter, capture))
