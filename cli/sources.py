"""Where a command's usage comes from: a capture, or the agent's own history."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..protocol.errors import TollcastError
from ..protocol.text import quoted
from ..protocol.units import LAST_SECOND, format_duration, format_time, parse_time, time_zone
from .options import agent_folder, capture_option, gathered, mtu_option, with_options
from .output import warn_of
from .progress import progress_bar

if TYPE_CHECKING:
    from ..meter.plan import Plan
    from ..tariffs.trace import Trace

MAX_SPAN_DAYS = 400

_CAPTURE_OPTIONS = (
    capture_option(required=False),
    click.argument("more", nargs=-1, metavar=""),
    click.option(
        "--address",
        "addresses",
        multiple=True,
        metavar="ADDRESS",
        help="Whose traffic: an address or a prefix. Repeat it for more.",
    ),
    mtu_option,
)
_SOURCE_OPTIONS = (
    click.option("--history", is_flag=True, help="Use this host's own metered usage instead."),
    click.option("--product", metavar="NAME", help="With --history: only this product's usage."),
    agent_folder,
    click.option("--from", "start", metavar="WHEN", help="Leave out what came before this time."),
    click.option("--to", "end", metavar="WHEN", help="Leave out what came at or after this time."),
    click.option(
        "--timezone",
        metavar="ZONE",
        help="For the time of day, --from and --to. [default: UTC; with --history, the contract's]",
    ),
)


@dataclass(frozen=True)
class Source:
    captures: tuple[Path, ...]
    addresses: tuple[str, ...]
    mtu: int | None
    history: bool
    product: str | None
    folder: Path
    start: str | None
    end: str | None
    timezone: str | None

    @property
    def is_given(self) -> bool:
        return bool(self.captures) or self.history

    @contextmanager
    def open(self, *, reservations: bool = False) -> Iterator["Trace"]:
        """The usage, which can be read until the block ends. Warnings go to standard error.

        A capture's RSVP messages are read only with `reservations`.
        """
        if bool(self.captures) == self.history:
            raise TollcastError("Give either --capture FILE with --address, or --history.")
        with self._open_history() if self.history else self._open_captures(reservations) as trace:
            yield _within_limit(trace)

    def _window(self, timezone: str) -> tuple[int, int]:
        zone, now = time_zone(timezone), time.time()
        start = 0 if self.start is None else parse_time(self.start, now, zone)
        end = LAST_SECOND if self.end is None else parse_time(self.end, now, zone)
        if end <= start:
            raise TollcastError("--to must be later than --from.")
        return start, end

    @contextmanager
    def _open_history(self) -> Iterator["Trace"]:
        from ..agent.home import open_agent
        from ..agent.past_usage import past_usage

        if self.addresses or self.mtu:
            raise TollcastError("--address and --mtu go with --capture, not with --history.")
        with open_agent(self.folder, write=False) as agent:
            timezone = self.timezone or agent.contract.timezone
            trace, warnings = past_usage(agent, *self._window(timezone), self.product)
            if not trace.seconds:
                when = " between --from and --to" if self.start or self.end else " yet"
                raise TollcastError(f"The agent in {self.folder} has metered nothing{when}.")
            warn_of(warnings)
            yield replace(trace, timezone=timezone)

    @contextmanager
    def _open_captures(self, reservations: bool) -> Iterator["Trace"]:
        from ..meter.capture.seconds import capture_seconds
        from ..tariffs.trace import Trace

        if self.product is not None:
            raise TollcastError("--product goes with --history; a capture has no products.")
        if not self.addresses:
            raise TollcastError(
                "Say whose traffic with --address. "
                "`tollcast meter --capture FILE` lists the busiest addresses."
            )
        timezone = self.timezone or "UTC"
        request = (self.captures, plan_of(self.addresses), self._window(timezone), self.mtu)
        with ExitStack() as stack:
            with progress_bar("Reading") as progress:
                seconds = capture_seconds(*request, progress, reservations=reservations)
                spool, grants, warnings = stack.enter_context(seconds)
            warn_of(warnings)
            yield Trace(spool.start, spool.end, spool.busy, timezone, tuple(grants))


def plan_of(addresses: tuple[str, ...]) -> "Plan":
    """A plan without a contract. Each text is an address, a prefix, or a list with commas."""
    from ..meter.plan import Plan
    from ..protocol.contract import parse_prefix

    return Plan(tuple(parse_prefix(each) for text in addresses for each in text.split(",")))


def capture_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """--capture, --address and --mtu. A shell's glob may put several files after --capture."""

    @wraps(command)
    def with_captures(captures: tuple[Path, ...], more: tuple[str, ...], **values: Any) -> Any:
        for text in more:
            if not captures or not Path(text).exists():
                raise click.UsageError(f"Got unexpected extra argument {quoted(text)}.")
        # Numpy's linear algebra would start a thread for each core, and they spin while it loads.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        return command(captures=(*captures, *map(Path, more)), **values)

    return with_options(with_captures, *_CAPTURE_OPTIONS)


def source_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that name a source. The command gets them as one argument, `source`."""
    return capture_options(gathered("source", Source, *_SOURCE_OPTIONS)(command))


def _within_limit(trace: "Trace") -> "Trace":
    if trace.seconds > MAX_SPAN_DAYS * 86400:
        raise TollcastError(
            f"The usage runs from {_span_text(trace)}, which is over {MAX_SPAN_DAYS} days. "
            "Choose a shorter time with --from and --to."
        )
    return trace


def _span_text(trace: "Trace") -> str:
    """The first and the last second, for people."""
    zone = time_zone(trace.timezone)
    return f"{format_time(trace.start, zone)} to {format_time(trace.end - 1, zone)}"


def span_fields(trace: "Trace") -> list[tuple[str, str]]:
    length = format_duration(trace.seconds)
    return [("Time", f"{_span_text(trace)} ({length})" if trace.seconds else "no packets")]


def span_keys(trace: "Trace") -> dict[str, Any]:
    start, end = (trace.start, trace.end) if trace.seconds else (None, None)
    return {"start": start, "end": end, "seconds": trace.seconds, "timezone": trace.timezone}
