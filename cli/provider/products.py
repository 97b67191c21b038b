"""`tollcast provider publish`, `adjust`, `withdraw` and `move`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ...protocol.units import format_time, parse_time
from ..options import json_option, pairs_option, provider_folder
from ..output import print_fields, print_json, say, warn_of

if TYPE_CHECKING:
    from ...provider.home import Home
    from ...provider.publishing import Published

at_option = click.option(
    "--at",
    metavar="WHEN",
    help="When it takes effect: +10m, '2027-01-01 00:00' (local time), or that with a zone. "
    "[default: the next second]",
)
dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Try the change and show old against new, but sign nothing."
)


@click.command()
@click.argument("product")
@click.argument("name_or_folder")
@pairs_option("--set", "values", "A parameter. The rest take their defaults.")
@at_option
@click.option(
    "--repair",
    is_flag=True,
    help="Also rate the seconds that hosts have reported as unrated.",
)
@dry_run_option
@provider_folder
@json_option
def publish(
    product: str,
    name_or_folder: str,
    values: dict[str, str],
    at: str | None,
    repair: bool,
    dry_run: bool,
    folder: Path,
    as_json: bool,
) -> None:
    """Sign a tariff for a product, making the product if it is new.

    \b
    Examples:
      tollcast provider publish home packet-count-linear --set price_out=0.00002
      tollcast provider publish home ./my-tariff --at '2027-01-01 00:00'
    """
    from ...provider import publishing
    from ...provider.changes import preview_change
    from ...provider.home import Home
    from ...tariffs.bundle import find_bundle

    with Home(folder) as home:
        bundle, second = find_bundle(name_or_folder), _second(home, at)
        if dry_run:
            _preview(
                product, preview_change(home, product, bundle, values, second, repair), as_json
            )
            return
        since = 0 if repair else None
        _show(home, publishing.publish(home, product, bundle, values, second, since), as_json)


@click.command()
@click.argument("product")
@pairs_option("--set", "values", "A parameter. The rest keep their values.")
@at_option
@dry_run_option
@provider_folder
@json_option
def adjust(
    product: str, values: dict[str, str], at: str | None, dry_run: bool, folder: Path, as_json: bool
) -> None:
    """Change the parameters of a product's tariff.

    \b
    Example:
      tollcast provider adjust home --set price_out=0.00003 --at +10m
    """
    from ...provider import publishing
    from ...provider.changes import preview_change
    from ...provider.home import Home

    if not values:
        raise click.UsageError("Say what to change, with --set NAME=VALUE.")
    with Home(folder) as home:
        second = _second(home, at)
        if dry_run:
            _preview(product, preview_change(home, product, None, values, second), as_json)
        else:
            _show(home, publishing.adjust(home, product, values, second), as_json)


@click.command()
@click.argument("product")
@click.argument("version", type=click.IntRange(1), required=False)
@provider_folder
@json_option
def withdraw(product: str, version: int | None, folder: Path, as_json: bool) -> None:
    """Cancel a scheduled change before it starts.

    VERSION is needed only if several changes are waiting.

    \b
    Example:
      tollcast provider withdraw home 7
    """
    from ...provider import publishing
    from ...provider.home import Home

    with Home(folder) as home:
        _show(home, publishing.withdraw(home, product, version), as_json)


@click.command()
@click.argument("product")
@click.argument("channel", metavar="GROUP:PORT")
@provider_folder
@json_option
def move(product: str, channel: str, folder: Path, as_json: bool) -> None:
    """Move a product to another multicast channel, which it may share.

    \b
    Example:
      tollcast provider move home 239.192.0.9:8741
    """
    from ...provider.directory import move_product, parse_channel
    from ...provider.home import Home

    endpoint = parse_channel(channel)
    with Home(folder) as home:
        move_product(home, product, endpoint)
    if as_json:
        print_json({"product": product, "channel": str(endpoint)})
    else:
        say(f"{product} is now on {endpoint}. Agents follow the directory there.")


def _second(home: "Home", at: str | None) -> int | None:
    return None if at is None else parse_time(at, home.clock())


def _preview(product: str, preview: dict[str, Any], as_json: bool) -> None:
    warn_of(preview["warnings"])
    if as_json:
        print_json({"product": product, **preview})
        return
    new, old = preview["new"], preview["old"] or {"tariff": None, "parameters": {}}
    tariff, when = _compared(old["tariff"], new["tariff"]), format_time(new["effective"])
    say(f"{product} v{new['version']} would be: {tariff}, from {when}.")
    before, after = old["parameters"], new["parameters"]
    print_fields((f"  {n}", _compared(before.get(n), after.get(n, "gone"))) for n in after | before)
    say("Nothing was signed.")


def _compared(old: str | None, new: str) -> str:
    return new if old in (None, new) else f"{old} → {new}"


def _show(home: "Home", published: "Published", as_json: bool) -> None:
    from ...provider.impact import warnings_for
    from ...provider.overview import describe_change

    new, old = published.announcement, published.before
    when, warnings = format_time(new.effective), warnings_for(home, published.product, new)
    warn_of(warnings)
    if as_json:
        result = {"product": published.product, **describe_change(new), "effective_text": when}
        print_json(result | {"warnings": warnings})
    elif new.withdraws is not None:
        say(f"{published.product} v{new.version}: withdrew v{new.withdraws}, due at {when}.")
    else:
        say(f"{published.product} v{new.version}: {new.tariff}, from {when}.")
        before = old.parameters if old and old.installed == new.installed else {}
        print_fields(
            (f"  {name}", _compared(before.get(name), value))
            for name, value in new.parameters.items()
        )
