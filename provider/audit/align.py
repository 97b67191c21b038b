"""Laying a capture over the reports: at which offset, and over which seconds."""

import numpy as np

from .claims import (
    BYTES_IN,
    BYTES_OUT,
    PACKETS_IN,
    PACKETS_OUT,
    Claims,
    Floats,
    Mask,
    runs_of,
)
from .view import View

# Each packet may reach the other side this much earlier or later than the offset says. That
# allows for a queue whose delay swings by a second, and for counting in tenths of a second.
SLOP_SECONDS = 0.5
MIN_SECONDS = 3  # in less, the slop at the edges outweighs what is between them

_NEARLY = 1.1
_FITTING_EDGES, _MAX_EDGES = 4, 4000
_MAX_ROUND_TRIP_SLOTS = 15
_FAR_OFFSET_SECONDS = 900
_DISTINCT_SECONDS, _DISTINCT_CORRELATION = 20, 0.9


def align(claims: Claims, view: View, limit: int) -> list[float]:
    """The offset within the limit that fits best, and then those that fit nearly as well.

    The tap sees inbound packets before the host does and outbound ones after it, so the view's
    outbound packets are first moved back by the round trip that fits best.
    """
    offsets = [tenths / 10 for tenths in range(-10 * limit, 10 * limit + 1)]
    steady = view.within(0, limit) & claims.complete
    mask = steady if steady.sum() > 4 * limit else view.within(0)
    edges = np.flatnonzero(claims.is_edge & (np.append(mask, False) | np.append(False, mask)))
    edges = edges[:: len(edges) // _MAX_EDGES + 1]
    if len(edges) < _FITTING_EDGES:
        offsets.sort(key=abs)
    else:
        reported = np.diff(claims.most[:, edges].sum(axis=0), axis=0)
        captured = np.diff(view.estimate(None).before(np.add.outer(offsets, edges)), axis=1)
        # Only the shape counts, or hidden traffic would pull the capture off the reports' edge.
        captured *= reported.sum(axis=0) / np.maximum(captured.sum(axis=1, keepdims=True), 1)
        apart = np.abs(captured - reported).sum(axis=1) / (reported.sum(axis=0) + 1)
        inbound, outbound = (
            apart[:, size] + (0 if view.is_merged else apart[:, packets])
            for packets, size in ((PACKETS_IN, BYTES_IN), (PACKETS_OUT, BYTES_OUT))
        )
        # Steady traffic fits any offset and round trip alike, and then small ones are likelier.
        # The seconds of a gap say as little.
        is_distinct = np.count_nonzero(~claims.gap[edges[:-1]]) + 1 >= _DISTINCT_SECONDS
        by_trip = [
            (inbound[: len(offsets) - trip] + outbound[trip:])
            * (1 + (np.abs(offsets[: len(offsets) - trip]) + trip / 10) / 50)
            for trip in range(min(_MAX_ROUND_TRIP_SLOTS * is_distinct + 1, len(offsets)))
        ]
        trip = int(np.argmin([each.min() for each in by_trip]))
        view.take_back_outbound(trip)
        misfits = by_trip[trip]
        near = misfits.min() * _NEARLY if is_distinct else np.inf
        order = np.lexsort((np.abs(offsets[: len(misfits)]), misfits))
        offsets = [offsets[index] for index in order if misfits[index] <= near]
    chosen: list[float] = []
    for offset in offsets:
        if all(abs(offset - each) > SLOP_SECONDS / 2 for each in chosen):
            chosen.append(offset)
    return chosen


def exact_runs(claims: Claims, mask: Mask) -> list[tuple[int, int]]:
    """Its runs, each cut back to where the reports' running total is known exactly."""
    edges = (a + np.flatnonzero(claims.is_edge[a : b + 1]) for a, b in runs_of(mask))
    return [(int(each[0]), int(each[-1])) for each in edges if len(each) > 1]


def comparable(claims: Claims, view: View, offset: float) -> Mask:
    """The seconds whose traffic both sides hold in full."""
    mask = np.zeros(claims.seconds, bool)
    for start, end in exact_runs(claims, claims.covered & view.within(offset)):
        mask[start:end] = end - start >= MIN_SECONDS
    captured = by_second(view, claims.seconds, offset)[:, [BYTES_IN, BYTES_OUT]].sum(axis=1)
    if 2 * captured[mask].sum() >= captured.sum():
        return mask
    # Reports that reach past the capture can be compared too, if they hold nothing more than it.
    most = view.upper.sums[-1]
    for start, end in runs_of(claims.covered):
        edges = start + np.flatnonzero(claims.is_edge[start : end + 1])
        before = edges[edges + offset <= view.spans[0][0] - SLOP_SECONDS]
        after = edges[edges + offset >= view.spans[-1][1] + SLOP_SECONDS]
        if len(before) and len(after):
            reported = (claims.most[:, after[0]] - claims.most[:, before[-1]]).sum(axis=0)
            if (reported <= most * 1.03)[[BYTES_IN, BYTES_OUT]].all():
                mask[before[-1] : after[0]] = True
    return mask


def by_second(view: View, seconds: int, offset: float, cell: int | None = None) -> Floats:
    """The best estimate of what the wire carried in each of the host's seconds."""
    return np.diff(view.estimate(cell).before(np.arange(seconds + 1) + offset), axis=0)


def far_offset(claims: Claims, view: View, limit: int) -> int | None:
    """An offset past the limit at which the ups and downs of both sides match unmistakably."""
    known = claims.complete & claims.is_edge[:-1] & claims.is_edge[1:]
    seconds = np.flatnonzero(known)[:3600]
    reported = claims.spread[:, seconds, BYTES_IN : BYTES_OUT + 1].sum(axis=(0, 2))
    captured = by_second(view, claims.seconds, 0)[:, BYTES_IN : BYTES_OUT + 1].sum(axis=1)
    ran = view.within(0)
    best, best_score = None, _DISTINCT_CORRELATION
    reach = min(_FAR_OFFSET_SECONDS, claims.seconds // 2)
    for offset in range(-reach, reach + 1):
        there = (seconds + offset).clip(0, claims.seconds - 1)
        both = ran[there]
        if both.sum() < max(_DISTINCT_SECONDS, min(ran.sum(), len(seconds)) / 2):
            continue
        # Sums over three seconds hide the fraction of the offset, and their differences the level.
        ours, theirs = (_ripples(side[both]) for side in (reported, captured[there]))
        score = ours @ theirs / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1)
        if score > best_score and _is_lively(ours):
            best, best_score = offset, score
    return best if best is not None and abs(best) > limit else None


def _ripples(values: Floats) -> Floats:
    return np.convolve(values, [1, 1, 1, -1, -1, -1], "valid")


def _is_lively(ripples: Floats) -> bool:
    """One start or stop matches any other, so it takes many to identify an offset."""
    energy = np.sort(ripples**2)
    return bool(energy[:-10].sum() > energy.sum() / 10)
