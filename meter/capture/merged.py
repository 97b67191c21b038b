"""Frames that an offload merged (TSO, GSO, GRO): what they were on the wire, and at most."""

import numpy as np

from .headers import TCP, UDP, Packets
from .stream import Array

WIRE_MTU = 1500  # unless another is given, a larger frame looks merged
SMALLEST_MTU = 576  # with TCP's default segment size
MAX_UDP_SEGMENTS = 128  # Linux's UDP_MAX_SEGMENTS. They may be of any size.

_INNER_HEADER_BYTES = 160  # room for a tunnel's own header, and Ethernet, IPv6 and TCP inside it
_BARE_BYTES = (28, 40, 48, 52, 60, 72)  # IPv4 or IPv6, with UDP, TCP, or TCP and timestamps
_MERGEABLE = np.isin(np.arange(256), (TCP, UDP, 4, 41, 47))  # and IP in IP, and GRE


def looks_merged(packets: Packets, rows: Array, mtu: int | None) -> Array:
    large = packets.length[rows] > (mtu or WIRE_MTU)
    if large.any():
        large &= _MERGEABLE[packets.protocol[rows]] & (packets.fragment[rows] == 0)
    return large


def looks_bare(packets: Packets, rows: Array) -> Array:
    """Which have no payload, or are just as long as a usual packet without any."""
    length = packets.length[rows]
    return (length <= packets.header_bytes(rows)) | np.isin(length, _BARE_BYTES)


def on_wire(packets: Packets, rows: Array, mtu: int) -> tuple[Array, Array]:
    """Packets and IP bytes, if each of these frames left in packets of `mtu` bytes."""
    return _split(packets.length[rows], packets.header_bytes(rows), mtu)


def at_most(packets: Packets, rows: Array) -> tuple[Array, Array]:
    """The most packets and IP bytes that each of these frames can have been."""
    length, headers, protocol = packets.length[rows], packets.header_bytes(rows), packets.protocol
    # Anything but TCP may be a tunnel, whose inner headers are repeated too.
    inner = _INNER_HEADER_BYTES * (protocol[rows] != TCP)
    count, size = _split(length, headers + inner, SMALLEST_MTU)
    datagrams = np.where(protocol[rows] == UDP, MAX_UDP_SEGMENTS, 1)
    return np.maximum(count, datagrams), np.maximum(size, length + (datagrams - 1) * headers)


def _split(length: Array, headers: Array, mtu: int) -> tuple[Array, Array]:
    segment = np.where(headers < mtu, mtu - headers, length)
    count = np.maximum(1, -((headers - length) // segment))
    return count, length + (count - 1) * headers
