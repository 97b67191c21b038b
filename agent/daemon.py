"""`agent run`: the thin layer that drives the core from the clock, sockets and signals."""

import asyncio
import logging
import random
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..meter.choice import Choice, MeterRequest, open_meter
from ..meter.plan import Plan
from ..protocol.errors import TollcastError
from ..protocol.text import counted
from ..runtime.config import read_config
from ..runtime.folder import hold_folder
from ..runtime.server import serve_sockets
from ..runtime.service import run_until_stopped, withhold_capabilities
from ..tariffs.linker import TariffError
from . import status
from .budgets import Budgets
from .config import CONFIG_FILE, AgentConfig
from .core import Agent
from .history import History
from .home import open_agent, require_enrolled
from .listener import Listener
from .metrics import serve_metrics
from .programs import Programs
from .reporter import Reporter
from .reservations import Reservations
from .service import Context
from .statements import Statements
from .tariffs import Tariffs
from .transport import HttpTransport
from .uplink import Uplink
from .wording import NO_INTERFACE

# Long enough for the last packets of a second to be counted, and for a ring to hand them over.
_SETTLE_NS = 30_000_000
_FAREWELL_SECONDS = 3
_SERVICES = (Budgets, History, Programs, Reservations, Statements, Tariffs)

log = logging.getLogger("tollcast")

OpenMeter = Callable[[MeterRequest, Plan, bytes], Choice]


@dataclass(frozen=True)
class Overrides:
    """What the command line says, which goes before the settings file."""

    interface: str | None = None
    meter: str | None = None
    capture: Path | None = None


def run_agent(folder: Path, overrides: Overrides, opener: OpenMeter = open_meter) -> None:
    withhold_capabilities()
    require_enrolled(folder)
    config = read_config(folder / CONFIG_FILE, AgentConfig)
    with hold_folder(folder, "agent"), open_agent(folder) as agent:
        agent.ledger.check()
        request = MeterRequest(
            overrides.interface or config.interface or None,
            overrides.meter or ("capture" if overrides.capture else config.meter),
            overrides.capture,
            agent.subscriber.membership.meter_owner,
        )
        choice = opener(request, agent.plan, agent.bookmark)
        with closing(choice.meter):
            _check_needs(agent, choice)
            for name, why in choice.passed_over.items():
                log.info("The %s meter would be better, but %s", name, why)
            asyncio.run(Daemon(folder, config, agent, choice).serve())


def _check_needs(agent: Agent, choice: Choice) -> None:
    """Refuse to begin on a tariff that cannot be rated. Once begun, metering always goes on."""
    if agent.books.position.cursor:
        return
    for product in agent.contract.products:
        change = agent.subscriber.pricing(product).at(agent.clock.now()).announcement
        with suppress(TariffError):
            needs = agent.sandbox.get(change.bundle).manifest.needs if change else ()
            if change and (lacking := [n for n in needs if n not in choice.meter.supplies]):
                better = "; ".join(f"for the {n} meter, {w}" for n, w in choice.passed_over.items())
                raise TollcastError(
                    f"{product} is priced by {change.tariff}, which needs {', '.join(lacking)}. "
                    f"The {choice.meter.name} meter cannot supply that. "
                    f"Use the kernel or socket meter{': ' if better else ''}{better}."
                )


class Daemon:
    def __init__(self, folder: Path, config: AgentConfig, agent: Agent, choice: Choice) -> None:
        self._folder, self._config, self._agent = folder, config, agent
        self._meter, self._passed_over = choice.meter, choice.passed_over
        self._interface: str | None = None
        agent.evidence_days = config.evidence_days
        self._uplink = Uplink(agent, self._transport(config))
        self._reporter = Reporter(agent, self._uplink, random.Random())
        self._listener = Listener(agent, self._reporter.ask_soon)
        self._talk = asyncio.Event()
        context = Context(folder, agent, self._uplink)
        self._services = [service(context) for service in _SERVICES]

    async def serve(self) -> None:
        agent, meter = self._agent, self._meter
        self._note_interface()
        agent.commit(meter)  # without its first bookmark, a killed daemon could not resume
        reads = {"status": self._status, "recent": self._recent}
        reads |= {name: f for each in self._services for name, f in each.reads().items()}
        changes = {name: f for each in self._services for name, f in each.changes().items()}
        async with serve_sockets(self._folder, reads, changes, status_mode=0o666):
            with closing(self._listener):
                metrics = serve_metrics(self._config.metrics, self._status)
                jobs = [self._meter_each_second(), self._report(), metrics]
                await run_until_stopped(jobs, self._reload)
            agent.finish(meter)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._reporter.converse(), _FAREWELL_SECONDS)
            agent.commit(meter)
            for service in self._services:
                service.close()
        log.info("Stopped, with %s waiting", counted(agent.outbox.queued, "report"))

    def _status(self) -> dict[str, Any]:
        health = {
            "multicast": self._listener.hears,
            "last_announcement": self._listener.last_heard,
            "provider_problem": self._reporter.problem,
        }
        found = status.describe(self._agent, health)
        return found | {"provider": self._config.url or found["provider"]}

    def _recent(self, seconds: int = 120) -> dict[str, Any]:
        return status.recent(self._agent, seconds)

    async def _meter_each_second(self) -> None:
        while True:
            self._listener.keep_up(self._config.multicast_interface or self._meter.interface)
            if self._reporter.is_due(self._listener.hears):
                self._talk.set()
            await asyncio.sleep((10**9 - (self._agent.clock.now_ns() - _SETTLE_NS) % 10**9) / 1e9)
            self._agent.tick(self._meter)
            self._note_interface()
            for service in self._services:
                service.tick()

    def _note_interface(self) -> None:
        meter = self._meter
        if meter.interface != self._interface:
            self._interface = meter.interface
            in_use = (meter.name, meter.interface, meter.approximate, self._passed_over)
            self._agent.ledger.put("meter", status.MeterInUse(*in_use))
            how = f"the {meter.name} meter" + (", which is approximate" * meter.approximate)
            if meter.interface or meter.name == "capture":
                log.info("Metering %s with %s", meter.interface or "a capture", how)
            else:
                log.warning("%s", NO_INTERFACE)

    async def _report(self) -> None:
        while await self._talk.wait():
            await self._reporter.converse()
            self._talk.clear()

    def _transport(self, config: AgentConfig) -> HttpTransport:
        return HttpTransport(config.url or self._agent.subscriber.membership.url, config.ca_file)

    def _reload(self) -> None:
        config = read_config(self._folder / CONFIG_FILE, AgentConfig)
        self._uplink.transport = self._transport(config)
        self._config, self._agent.evidence_days = config, config.evidence_days
