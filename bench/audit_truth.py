"""Random traffic packet by packet, and what a path and a capturer do to it.

Nothing here knows how the audit works. It is the truth that the audit is measured against.
"""

import struct
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Mask = NDArray[np.bool_]

HOME_SERVER, ABROAD_SERVER, FAST_DSCP = "203.0.113.80", "192.0.2.80", 46
TCP_HEADERS = 52

PACKET = np.dtype(
    [
        ("sent", "f8"),  # true time at the host
        ("tapped", "f8"),  # true time at the tap
        ("train", "i8"),  # the segments of one write, which offloads may merge
        ("size", "i8"),
        *((name, "?") for name in ("out", "fast", "abroad", "tcp", "marked")),
    ]
)


@dataclass(frozen=True)
class Capturer:
    start: float
    end: float
    offset: float  # of its clock
    merges: bool
    records_drops: bool  # pcapng, or else pcap
    drop_share: float
    merges_marks: bool  # the daemon's tap knows the segment size, and writes marked ones singly


def make_traffic(chance: Generator, start: int, end: int, is_plain: bool = False) -> np.ndarray:
    """Steady and on-off flows in both directions, two classes and two zones, with congestion.

    In plain traffic, each flow's packets have one size, so that loss looks just like delay.
    """
    busy = 10 ** chance.uniform(1.8, 2.2)  # packets a second, for a flow of weight 1
    kinds = [(False, False, 1.0), (False, True, 0.25), (True, False, 0.15)]
    flows = [
        _flow(chance, start, end, busy * weight * chance.uniform(0.3, 1.5), out, fast, abroad)
        for fast, abroad, weight in kinds
        for out in (False, True)
    ]
    for number, flow in enumerate(flows):
        flow["train"] = flow["train"] * len(flows) + number
        if is_plain:
            _make_plain(chance, flow, start, end)
    packets = np.concatenate(flows)
    packets = packets[np.argsort(packets["sent"], kind="stable")]
    time, inbound = packets["sent"], ~packets["out"]
    congested = _on_off(chance, start, end, time, 8, 16)
    packets["marked"] = inbound & congested & (chance.random(len(time)) < chance.uniform(0.1, 0.4))
    # Each direction has a queue that fills and drains, by up to 400 ms.
    wave = (1 + np.sin(time / chance.uniform(1, 20))) / 2
    delay = chance.uniform(0.002, 0.05) + wave * chance.choice([0.01, 0.1, 0.4], 2)[inbound * 1]
    packets["tapped"] = time + np.where(inbound, -delay, delay)
    return packets


def _flow(
    chance: Generator, start: int, end: int, rate: float, out: bool, fast: bool, abroad: bool
) -> np.ndarray:
    is_tcp = not fast and chance.random() < 0.8
    longest = int(chance.choice([2, 8, 30])) if is_tcp else 1
    times = np.sort(chance.uniform(start, end, int(rate * (end - start) * 2 / (longest + 1))))
    if chance.random() < 0.6:
        times = times[_on_off(chance, start, end, times, *chance.uniform((3, 1), (30, 10)))]
    lengths = chance.integers(1, longest + 1, len(times))
    flow = np.zeros(lengths.sum(), PACKET)
    flow["sent"], flow["train"] = (
        np.repeat(times, lengths),
        np.repeat(np.arange(len(times)), lengths),
    )
    if is_tcp:
        flow["size"] = chance.choice([1500, 1500, 1452, 1280, 576, 300])
        flow["size"][lengths.cumsum() - 1] = chance.integers(
            TCP_HEADERS, flow["size"][:1] + 1, len(times)
        )
    else:
        flow["size"] = chance.integers(60, chance.choice([200, 1400]), len(flow))
    flow["out"], flow["fast"], flow["abroad"], flow["tcp"] = out, fast, abroad, is_tcp
    return flow


def _make_plain(chance: Generator, flow: np.ndarray, start: int, end: int) -> None:
    """Bare acknowledgements, voice or bulk, and perhaps evenly paced."""
    flow["size"] = chance.choice([TCP_HEADERS, 200, 1500])
    if chance.random() < 0.5:
        flow["sent"] = np.linspace(start + chance.random(), end, len(flow), endpoint=False)
    elif flow["size"][0] > TCP_HEADERS:
        return
    flow["train"] += np.arange(len(flow)) << 32  # nothing is merged


def _on_off(
    chance: Generator, start: int, end: int, times: np.ndarray, on: float, off: float
) -> Mask:
    """Whether each time falls into an on period. Periods are heavy-tailed, with these means."""
    lengths = (chance.pareto(2.5, (end - start, 2)) + 1) * 0.6 * (on, off)
    return np.searchsorted(start + lengths.ravel().cumsum(), times) % 2 == 0


def lose(chance: Generator, packets: np.ndarray, window: Mask, most: float) -> Mask:
    """Which packets the path loses: at random, in bursts, in one outage, during congestion, in one
    class, or the small ones around one time.

    In each direction it is at most that share of the window's packets, and of its bytes.
    """
    lost = np.zeros(len(packets), bool)
    for way in (packets["out"], ~packets["out"]):
        rows = np.flatnonzero(way & window)
        time, size, luck = packets["sent"][rows], packets["size"][rows], chance.random(len(rows))
        near = np.abs(time - chance.choice(time))
        order = [
            luck,
            chance.random(4096)[(time * 10).astype(int) % 4096],
            near,
            luck / np.where(packets["marked"][rows], 20, 1),
            luck / np.where(packets["fast"][rows], 20, 1),
            near * size,
        ][chance.integers(6)].argsort()
        share = most * chance.choice([0, chance.random(), 1])
        fits = (size[order].cumsum() <= share * size.sum()) & (
            np.arange(len(rows)) < share * len(rows)
        )
        lost[rows[order[fits]]] = True
    return lost


def write_capture(
    path: Path, chance: Generator, packets: np.ndarray, address: str, capturer: Capturer
) -> None:
    frames = packets[(packets["tapped"] >= capturer.start) & (packets["tapped"] < capturer.end)]
    if capturer.merges:
        frames = _merge(frames, capturer.merges_marks)
    frames = frames[np.argsort(frames["tapped"], kind="stable")]
    run = int(chance.choice([1, 200]))  # a full buffer drops many in a row
    dropped = chance.random(len(frames) // run + 1).repeat(run)[: len(frames)] < capturer.drop_share
    frames = frames[~dropped]
    micros = np.rint((frames["tapped"] + capturer.offset) * 1e6).astype(np.int64)
    headers, sizes = ip_headers(frames, int(IPv4Address(address))), frames["size"]
    if capturer.records_drops:
        path.write_bytes(_pcapng(micros, headers, sizes, int(dropped.sum())))
    else:
        path.write_bytes(pcap(micros, headers, sizes))


def _merge(packets: np.ndarray, marks: bool) -> np.ndarray:
    """As GRO does: neighbouring segments of a train with the same marks become one frame."""
    packets = packets[np.argsort(packets["train"], kind="stable")]
    same = (np.diff(packets["train"]) == 0) & (packets["marked"][1:] == packets["marked"][:-1])
    same &= marks | ~packets["marked"][1:]
    firsts = np.flatnonzero(np.append(True, ~same))
    frames = packets[firsts]
    frames["size"] = np.add.reduceat(packets["size"] - TCP_HEADERS, firsts) + TCP_HEADERS
    return frames


def ip_headers(frames: np.ndarray, near: int | np.ndarray) -> np.ndarray:
    """IPv4 and TCP or UDP, as thirteen big-endian words each."""
    far = np.where(frames["abroad"], int(IPv4Address(ABROAD_SERVER)), int(IPv4Address(HOME_SERVER)))
    words = np.zeros((len(frames), TCP_HEADERS // 4), ">u4")
    service = frames["fast"] * (FAST_DSCP << 2) | frames["marked"] * 3
    words[:, 0] = 0x45000000 | service << 16 | frames["size"]
    words[:, 1] = np.arange(len(frames)) % 65536 << 16 | 0x4000
    words[:, 2] = 64 << 24 | np.where(frames["tcp"], 6, 17) << 16
    words[:, 3], words[:, 4] = (
        np.where(frames["out"], near, far),
        np.where(frames["out"], far, near),
    )
    words[:, 5] = 40000 << 16 | 443
    words[:, 6] = np.where(frames["tcp"], np.arange(len(frames)), frames["size"] - 20 << 16)
    words[:, 8] = frames["tcp"] * 0x80100000
    return words.view("<u4")


def pcap(micros: np.ndarray, headers: np.ndarray, sizes: np.ndarray) -> bytes:
    rows = [*np.divmod(micros, 10**6), np.full(len(sizes), TCP_HEADERS), sizes, headers]
    head = struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, TCP_HEADERS, 101)
    return head + np.column_stack(rows).astype("<u4").tobytes()


def _pcapng(micros: np.ndarray, headers: np.ndarray, sizes: np.ndarray, dropped: int) -> bytes:
    def same(value: int) -> np.ndarray:
        return np.full(len(sizes), value)

    length = same(32 + TCP_HEADERS)
    rows = [
        same(6),
        length,
        same(0),
        *np.divmod(micros, 2**32),
        same(TCP_HEADERS),
        sizes,
        headers,
        length,
    ]
    return (
        struct.pack("<3IHHqI", 0x0A0D0D0A, 28, 0x1A2B3C4D, 1, 0, -1, 28)
        + struct.pack("<2IH2x2I", 1, 20, 101, TCP_HEADERS, 20)
        + np.column_stack(rows).astype("<u4").tobytes()
        + struct.pack("<5IHHQ4xI", 5, 40, 0, *divmod(int(micros[-1]), 2**32), 5, 8, dropped, 40)
    )
