"""The real provider and agent cores, joined by a simulated clock, network and meter.

Stores, ledgers, keys and sandboxes are real. Time passes only in `World.run`.
"""

import asyncio
import itertools
import random
from contextlib import ExitStack
from urllib.parse import parse_qsl, urlsplit

from tollcast.agent import status
from tollcast.agent.clock import HostClocks
from tollcast.agent.enrolment import enrol
from tollcast.agent.home import open_agent
from tollcast.agent.reporter import Reporter
from tollcast.agent.transport import Refused, Unreachable
from tollcast.agent.uplink import Uplink
from tollcast.meter.interface import MAX_READING_SLOTS, Reading, Sample
from tollcast.protocol.errors import Rejected
from tollcast.protocol.usage import NEEDS
from tollcast.provider import archive, publishing
from tollcast.provider.announcer import Lineup
from tollcast.provider.billing.handout import invoices_after
from tollcast.provider.carousel import Carousel
from tollcast.provider.collector import Collector
from tollcast.provider.contracting import contracts
from tollcast.provider.directory import refresh_listings
from tollcast.provider.founding import found_provider
from tollcast.provider.home import Home
from tollcast.provider.overview import list_customers
from tollcast.provider.reservations import desk
from tollcast.tariffs.bundle import Bundle, find_bundle

_BOOTS = itertools.count()
START = 1_799_056_800  # Monday 2027-01-04 10:00 UTC


def steady(packets_in=0, packets_out=0, size=100, dscp=0, zone="other", ce=0):
    """Traffic that is the same in every second. A sample's slot is its tenth of the second."""
    samples = [
        Sample(2, False, dscp, zone, packets_in, packets_in * size, ce),
        Sample(7, True, dscp, zone, packets_out, packets_out * size),
    ]
    return lambda second: [sample for sample in samples if sample.packets]


class ScriptedMeter:
    """Like the kernel meter, it recovers what passed since its bookmark in the same boot."""

    approximate, interface = False, "eth0"

    def __init__(self, host, bookmark):
        self._host = host
        self.name, self.supplies = host.meter_name, host.supplies
        self._opened = host.clocks.boot_ns() // 10**8
        self._cursor = int(bookmark) if bookmark and host.recovers else self._opened

    def follow(self, plan):
        pass

    def read(self, until):
        start, booted = self._cursor, self._host.booted * 10
        self._cursor = end = max(start, min(until, start + MAX_READING_SLOTS))
        samples = [
            sample._replace(slot=slot)
            for second in range((start + booted) // 10, (end + booted) // 10 + 1)
            for sample in self._host.traffic(second)
            if start <= (slot := second * 10 + sample.slot - booted) < end
        ]
        return Reading(start, end, samples, recovered=start < self._opened)

    def bookmark(self):
        return b"%d" % self._cursor

    def release(self):
        pass

    def close(self):
        pass


class Host:
    """Change `traffic`, `online`, `multicast_loss` and `wall_error` at any time."""

    def __init__(self, world, folder, address):
        self.world, self.folder, self.address = world, folder, address
        self.traffic = steady()  # from a true second to its samples
        self.online = True
        self.multicast_loss = 0.0
        self.wall_error = 0
        self.meter_name, self.supplies, self.recovers = "kernel", NEEDS, True
        self.requests = []
        self.agent = None
        self._running = ExitStack()
        self.reboot()

    def reboot(self):
        self.kill()
        self.booted = booted = self.world.now - 50
        self.clocks = HostClocks(
            f"boot-{next(_BOOTS)}",
            lambda: self.world.now_ns - booted * 10**9,
            lambda: self.world.now_ns + self.wall_error * 10**9,
        )

    def start(self):
        self.agent = self._running.enter_context(open_agent(self.folder, host=self.clocks))
        self.meter = ScriptedMeter(self, self.agent.bookmark)
        self.agent.commit(self.meter)
        self.uplink = Uplink(self.agent, self)
        self.reporter = Reporter(self.agent, self.uplink, self.world.chance)
        self._heard = None

    def stop(self):
        self.agent.finish(self.meter)
        self.converse()
        self.agent.commit(self.meter)
        self.kill()

    def kill(self):
        """What was not committed is lost."""
        self._running.close()
        self.agent = None

    def converse(self):
        self.world.await_(self.reporter.converse())

    def hear(self, data):
        """Returns the reason if it was refused."""
        try:
            self.agent.subscriber.hear(data, self.agent.clock.now())
        except Rejected as error:
            self.agent.refuse(error, "the network")
            return error.reason
        self._heard = self.world.now
        return None

    def step(self):
        self.agent.tick(self.meter)
        if self.reporter.is_due(self._heard is not None and self.world.now - self._heard < 20):
            self.converse()

    def status(self):
        return status.describe(self.agent, {})

    def notices(self, kind):
        return [
            each.text for each in reversed(self.agent.ledger.notices(1000)) if each.kind == kind
        ]

    async def request(self, path, body=None):
        if not self.online:
            raise Unreachable("The network is down.")
        self.requests.append(path)
        try:
            return self.world.serve(path, body, self.address)
        except Rejected as error:
            raise Refused(f"The provider refused: {error}") from None


class World:
    def __init__(self, folder, start=START, seed=1):
        self.folder, self.now, self.chance = folder, start, random.Random(seed)
        self.hosts = []
        self.aired = []  # the channel and bytes of every datagram
        self._in_flight = []
        self._loop = asyncio.new_event_loop()
        found_provider(folder / "provider", "127.0.0.1:8740", start)
        self.open_provider()

    def open_provider(self):
        self.home = Home(self.folder / "provider", lambda: self.now_ns / 1e9)
        self.collector = Collector(self.home)
        self._lineup, self._carousels = Lineup(self.home), {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for host in self.hosts:
            host.kill()
        self.home.store.close()
        self._loop.close()

    @property
    def now_ns(self):
        """Everything happens a moment after a second begins, as the daemon's tick does."""
        return self.now * 10**9 + 30_000_000

    def await_(self, coroutine):
        return self._loop.run_until_complete(coroutine)

    def publish(self, product, tariff, at=None, repairs_from=None, **values):
        bundle = tariff if isinstance(tariff, Bundle) else find_bundle(tariff)
        values = {name: str(value) for name, value in values.items()}
        return publishing.publish(self.home, product, bundle, values, at, repairs_from).announcement

    def adjust(self, product, at=None, **values):
        values = {name: str(value) for name, value in values.items()}
        return publishing.adjust(self.home, product, values, at).announcement

    def invite(self, customer, products=None, report_seconds=10, options=None, **offer):
        """`offer` has the other fields of `Offer`, and `options` those of `Contract`."""
        options = {"report_seconds": report_seconds, **(options or {})}
        offer = contracts.Offer(products or {"home": ()}, options=options, **offer)
        return contracts.invite(self.home, customer, offer)[0]

    def add_host(self, customer, traffic=None, start=True, invitation=None, **invite):
        number = 10 + len(self.hosts)
        host = Host(self, self.folder / f"host{number}", f"198.18.0.{number}")
        host.traffic = traffic or steady()
        self.hosts.append(host)
        self.await_(
            enrol(
                host.folder, invitation or self.invite(customer, **invite), host, host=host.clocks
            )
        )
        if start:
            host.start()
        return host

    def run(self, seconds, step=1):
        """A larger `step` is quicker: agents then meter several seconds at a time."""
        end = self.now + seconds
        while self.now < end:
            self._broadcast()
            self.now = min(end, self.now + step)
            for host in self.hosts:
                if host.agent is not None:
                    host.step()

    def customer(self, name):
        return next(each for each in list_customers(self.home) if each["name"] == name)

    def serve(self, path, body, source):
        """Answer as provider/http/api.py does."""
        parts = urlsplit(path)
        query = {name: int(value) for name, value in parse_qsl(parts.query)}
        match parts.path.split("/")[2:]:
            case ["enrol"]:
                return self.collector.enrol(body)
            case ["reports"]:
                return [self.collector.collect(body, source)]
            case ["account"]:
                return self.collector.papers(body)
            case ["invoices"]:
                return invoices_after(self.home, body)
            case ["reservations"]:
                return desk.answer(self.home, body)
            case ["keys"]:
                return archive.keys_after(self.home, query["generation"])
            case ["directory"]:
                return archive.listings(self.home)
            case ["products", product, "announcements"]:
                return archive.announcements_between(self.home, product, **query)
            case ["bundles", digest]:
                return [archive.bundle(self.home, bytes.fromhex(digest))]
        raise LookupError(path)

    def _broadcast(self):
        """A lossy host also gets some datagrams twice, and some late and out of order."""
        refresh_listings(self.home)
        if (programmes := self._lineup.update()) is not None:
            self._carousels = {
                c: self._carousels.get(c) or Carousel(self.chance) for c in programmes
            }
            for channel, each in programmes.items():
                self._carousels[channel].load(each.messages, each.pieces, self.now, 32_000, 5)
        sent = [
            (c, data) for c, carousel in self._carousels.items() for data in carousel.due(self.now)
        ]
        self.aired += sent
        for host in self.hosts:
            for channel, data in sent:
                for _ in range(1 + (self.chance.random() < host.multicast_loss / 3)):
                    if self.chance.random() >= host.multicast_loss:
                        delay = self.chance.randrange(4) if host.multicast_loss else 0
                        self._in_flight.append((self.now + delay, host, channel, data))
        due = [each for each in self._in_flight if each[0] <= self.now]
        self._in_flight = [each for each in self._in_flight if each[0] > self.now]
        for _, host, channel, data in due:
            if host.agent and channel in host.agent.subscriber.channels(host.agent.clock.now()):
                host.hear(data)
