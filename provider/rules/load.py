"""Measuring utilisation, on one of the provider's links or from customers' reports."""

from sqlalchemy import func, select

from ...protocol.contract import MAX_REPORT_SECONDS
from ...protocol.envelope import stored
from ...protocol.errors import TollcastError
from ...protocol.reports import Report
from ...protocol.text import quoted
from ...protocol.usage import PART_SECONDS
from ..home import Home
from ..store.schema import BILLED, hosts, reports
from .config import Load

MAX_HOSTS_READ = 20_000  # a larger fleet is sampled; host ids are hashes, so the first are random
_LONGEST_REPORT_SECONDS = MAX_REPORT_SECONDS + PART_SECONDS


class Gauge:
    """It looks only at time after the last change, so that a rule never answers its own past."""

    def __init__(self, home: Home, load: Load) -> None:
        self._home, self._load = home, load
        self._counted: tuple[float, int, int] | None = None

    def read(self, changed_at: int) -> float | None:
        """The share of capacity in a whole window since `changed_at`, if there has been one."""
        rates = self._on_link(changed_at) if self._load.interface else self._reported(changed_at)
        if rates is None:
            return None
        rate = {"in": rates[0], "out": rates[1], "busier": max(rates)}[self._load.direction]
        return rate / self._load.capacity_bytes

    def _on_link(self, changed_at: int) -> tuple[float, float] | None:
        import psutil

        name, now, before = self._load.interface, self._home.clock(), self._counted
        if (link := psutil.net_io_counters(pernic=True, nowrap=False).get(name)) is None:
            raise TollcastError(f"There is no interface {quoted(name)} to measure.")
        if (
            before is not None
            and changed_at <= before[0] <= now < before[0] + self._load.window_seconds
        ):
            return None
        self._counted = (now, link.bytes_recv, link.bytes_sent)
        if before is None or not changed_at <= before[0] < now:
            return None
        received, sent = link.bytes_recv - before[1], link.bytes_sent - before[2]
        if min(received, sent) < 0:  # the counters were reset
            return None
        return received / (now - before[0]), sent / (now - before[0])

    def _reported(self, changed_at: int) -> tuple[float, float] | None:
        window, end = self._load.window_seconds, self._home.now() - self._load.delay_seconds
        start = end - window
        if start < max(changed_at, self._counted[0] if self._counted else 0):
            return None
        self._counted = (end, 0, 0)
        active = select(hosts.c.id).where(hosts.c.until > start)
        sample = active.order_by(hosts.c.id).limit(MAX_HOSTS_READ).scalar_subquery()
        query = select(reports.c.data).where(
            reports.c.host.in_(sample),
            reports.c.end.between(start + 1, end + _LONGEST_REPORT_SECONDS),
            reports.c.start < end,
            reports.c.status == BILLED,
        )
        inbound = outbound = 0.0
        with self._home.store.read() as db:
            fleet = db.execute(select(func.count()).select_from(active.subquery())).scalar_one()
            for part in (p for data in db.scalars(query) for p in stored(data, Report).body.parts):
                share = max(0, min(end, part.end) - max(start, part.start)) / (
                    part.end - part.start
                )
                inbound += share * sum(line.counts.bytes_in for line in part.lines.values())
                outbound += share * sum(line.counts.bytes_out for line in part.lines.values())
        if not fleet:  # silence is an outage, not an idle network
            return None
        scale = max(1, fleet / MAX_HOSTS_READ) / window
        return inbound * scale, outbound * scale
