"""When to talk to the provider: soon enough to be right, and never all hosts at once."""

import random

from ..protocol.errors import Rejected, TollcastError
from .core import Agent
from .ledger_file import LedgerError
from .uplink import Uplink

POLL_SECONDS = 10  # with no multicast, and at the least
MAX_BACKOFF_SECONDS = 300
_SHORT_INTERVAL_SECONDS = 30  # reports at least this frequent are not spread in time


class Reporter:
    def __init__(self, agent: Agent, uplink: Uplink, chance: random.Random) -> None:
        self._agent, self._uplink, self._chance = agent, uplink, chance
        self.problem: str | None = None  # why the last conversation failed
        self._due: float | None = 0.0
        self._not_before = 0.0
        self._failures = 0
        # Windows close at the same second everywhere, so each host keeps its own delay.
        self._phase = chance.random()

    @property
    def _now(self) -> float:
        return self._agent.clock.host.boot_ns() / 1e9

    @property
    def _spread(self) -> float:
        receipt = self._agent.last_receipt
        return receipt.spread_seconds if receipt else 2

    def ask_soon(self) -> None:
        """Something hints at news, such as a message under a key that is not known."""
        self._plan(self._chance.uniform(0.5, self._spread))

    def is_due(self, hears_multicast: bool) -> bool:
        agent = self._agent
        interval = agent.contract.report_seconds
        if agent.outbox.can_send:
            self._plan(self._phase * interval * 0.9 if interval > _SHORT_INTERVAL_SECONDS else 0)
        if self._due is None or self._due > self._now + self._spread:
            if agent.subscriber.lacks_something:
                self.ask_soon()
            elif not hears_multicast:
                self._uplink.wants_directory = True
                self._plan(max(POLL_SECONDS, 2 * self._spread) * self._chance.uniform(2 / 3, 1))
            elif agent.has_ended:  # no report will bring the receipt that names the last invoice
                self._plan(max(POLL_SECONDS, interval))
            else:
                self._plan(2 * max(interval, MAX_BACKOFF_SECONDS))  # even with nothing to report
        return self._due is not None and self._now >= max(self._due, self._not_before)

    async def converse(self) -> None:
        agent, self._due = self._agent, None
        try:
            await self._uplink.converse()
        except LedgerError:
            raise
        except TollcastError as error:
            if isinstance(error, Rejected):
                agent.refuse(error, "the provider")
            elif str(error) != self.problem:
                agent.journal.warn("unreachable", f"{error} Reports will wait.")
            self.problem, self._due = str(error), 0.0
        else:
            if self.problem is not None:
                agent.journal.tell("reachable", "The provider answers again")
            self.problem = None
        # Asking again cannot help at once if the provider lacks what a stolen key announced.
        in_vain = self.problem is not None or agent.subscriber.lacks_something
        self._failures = min(self._failures + 1, 16) if in_vain else 0
        longest = min(MAX_BACKOFF_SECONDS, max(4, agent.contract.report_seconds))
        wait = min(longest, 2 ** (self._failures - 1)) if in_vain else 0
        self._not_before = self._now + wait * self._chance.uniform(0.5, 1)

    def _plan(self, delay: float) -> None:
        due = self._now + delay
        self._due = due if self._due is None else min(due, self._due)
