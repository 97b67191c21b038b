"""Memory and file descriptors of both daemons over a long run with many changes. Needs root.

In two namespaces, UDP flows both ways, reports go every 2 s, the price is adjusted every 2 s, the
tariff is replaced every minute, and the agent is asked what a screen would ask. Memory is the
private memory (USS) of a daemon with its children. Run nothing else meanwhile, as a library's pages
stop being private when another process maps them. Each daemon's peer is itself after warming up.
"""

import argparse
import socket
import statistics
import tempfile
import time
from contextlib import suppress
from itertools import cycle
from pathlib import Path

import psutil

from tests.support.site import SERVER, Node, Site
from tollcast.provider import publishing
from tollcast.provider.home import Home
from tollcast.runtime.client import ask
from tollcast.tariffs.bundle import find_bundle

COLUMNS = 5


def footprint(node: Node) -> tuple[float, int]:
    daemon = psutil.Process(node.daemon.pid)
    megabytes, descriptors = 0.0, 0
    for process in (daemon, *daemon.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            megabytes += process.memory_full_info().uss / 1e6
            descriptors += process.num_fds()
    return megabytes, descriptors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=15)
    minutes = parser.parse_args().minutes
    tariffs = cycle(map(find_bundle, ("congestion-sensitive-linear", "packet-count-linear")))
    samples: dict[str, list[tuple[float, int]]] = {"agent": [], "provider": []}
    with tempfile.TemporaryDirectory() as folder, Site(Path(folder)) as site:
        site.start_provider()
        site.provider.publish("home", "packet-count-linear")
        host, began, turn = site.add_customer("alice"), time.monotonic(), 0
        host.socket(type=socket.SOCK_DGRAM).bind((host.address, 9))
        server = site.provider.socket(type=socket.SOCK_DGRAM)
        server.bind((SERVER, 0))
        with Home(site.provider.folder) as home:
            while time.monotonic() < began + minutes * 60:
                turn += 1
                host.send(1000)
                for _ in range(1000):
                    server.sendto(bytes(1200), (host.address, 9))
                if turn % 30:
                    publishing.adjust(home, "home", {"price_out": f"0.{turn:06}"})
                else:
                    publishing.publish(home, "home", next(tariffs), {})
                ask(host.folder, "recent")
                version = host.version()
                time.sleep(max(0, began + 2 * turn - time.monotonic()))
                for node in (host, site.provider):
                    samples[node.side].append(footprint(node))
    ends = [f"{minutes * (column + 1) / COLUMNS:g} min" for column in range(COLUMNS)]
    print(f"{version} versions. Medians over the time up to each mark.\n")
    print(f"| | {' | '.join(ends)} | Last ÷ second |\n|---|{'---:|' * (COLUMNS + 1)}")
    for side, taken in samples.items():
        size = len(taken) // COLUMNS
        for index, unit in enumerate(("MB", "descriptors")):
            spans = (taken[column * size : (column + 1) * size] for column in range(COLUMNS))
            medians = [statistics.median(each[index] for each in span) for span in spans]
            cells = " | ".join(f"{each:.{1 - index}f}" for each in medians)
            print(f"| {side}, {unit} | {cells} | {medians[-1] / medians[1]:.2f} |")


if __name__ == "__main__":
    main()
