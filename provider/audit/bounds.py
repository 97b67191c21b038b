"""Bounds on by how much a capture's running totals are ahead of the reported ones."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...protocol.usage import SLOTS_PER_SECOND
from .align import SLOP_SECONDS
from .claims import BYTES_IN, BYTES_OUT, PACKETS_IN, PACKETS_OUT, Floats
from .view import Tally

# After the five counts come bytes less headers, which merging packets does not change.
PAYLOAD_IN, PAYLOAD_OUT = 5, 6

_FEWEST_WITNESSES, _MOST_WITNESSES = 5, 100  # edges on each side of a stretch
_SLOP_SLOTS = round(SLOP_SECONDS * SLOTS_PER_SECOND)

Runs = list[tuple[int, int]]


class Stretch(NamedTuple):
    size: float  # what the reports lack in it, at least
    captured: float
    start: int
    end: int


class _Lead(NamedTuple):
    margin: float  # how many times as often as any other it occurs
    size: tuple[float, ...]


def with_payload(counts: Floats, header_bytes: float) -> Floats:
    payload = (
        counts[..., [BYTES_IN, BYTES_OUT]] - header_bytes * counts[..., [PACKETS_IN, PACKETS_OUT]]
    )
    return np.concatenate([counts, payload], axis=-1)


class Sides:
    """One cell's running totals on both sides, at each edge between the host's seconds."""

    def __init__(self, tally: Tally, edges: Floats, least: Floats, most: Floats) -> None:
        self._tally, self._edges, self._least, self._most = tally, edges, least, most
        self._at = tally.before(edges)
        self._early = tally.before(edges - SLOP_SECONDS)
        self._late = tally.before(edges + SLOP_SECONDS)

    def captured(self, column: int, runs: Runs) -> float:
        return sum(self._at[b, column] - self._at[a, column] for a, b in runs)

    def reported(self, column: int, runs: Runs) -> float:
        return sum(self._most[b, column] - self._least[a, column] for a, b in runs)

    def widest(self, column: int, runs: Runs) -> tuple[float, float]:
        """The most that was captured in these seconds, and the least that was reported."""
        captured = sum(self._late[b, column] - self._early[a, column] for a, b in runs)
        return captured, sum(self._least[b, column] - self._most[a, column] for a, b in runs)

    def worst(self, column: int, runs: Runs, share: float = 0) -> Stretch:
        """The stretches, one in each run, that lack most beyond a `share` of their traffic."""
        early, late = self._early[:, column], self._late[:, column]
        at_end = early * (1 - share) - self._most[:, column]
        at_start = late * (1 - share) - self._least[:, column]
        size = captured = 0.0
        found: list[int] = []
        for first, last in runs:
            gains = at_end[first + 1 : last + 1] - np.minimum.accumulate(at_start[first:last])
            end = first + 1 + int(gains.argmax())
            if (gain := gains[end - first - 1]) > 0:
                start = end - 1 - int(at_start[first:end][::-1].argmin())
                captured += early[end] - late[start]
                size += gain + (early[end] - late[start]) * share
                found += [start, end]
        return Stretch(size, captured, min(found, default=0), max(found, default=0))

    def most_ahead(self, column: int, runs: Runs) -> float:
        """The most by which the reports surely exceed the capture in any one stretch."""
        at_end = self._least[:, column] - self._late[:, column]
        at_start = self._most[:, column] - self._early[:, column]
        gains = (at_end[a + 1 : b + 1] - np.minimum.accumulate(at_start[a:b]) for a, b in runs)
        return max((each.max() for each in gains), default=0)

    def lost_at_most(self, column: int, runs: Runs, start: int, end: int) -> float:
        """How much can have gone missing from `start` to `end`, were the capture whole.

        What is missing only ever grows, so any quieter edge further out bounds it too.
        """
        lost = 0.0
        for first, last in runs:
            if first < end and start < last:
                before, after = slice(first, max(start, first) + 1), slice(min(end, last), last + 1)
                lost += (self._late[after, column] - self._least[after, column]).min()
                lost -= (self._early[before, column] - self._most[before, column]).max()
        return lost

    def lost_nothing(self, columns: list[int], runs: Runs, start: int, end: int) -> bool:
        """Whether the capture leads by the very same counts before the stretch and after it.

        Wherever an edge and a slot's boundary fall between the same two packets, the totals differ
        by exactly what has been lost so far. So that lead recurs, and others do only by chance.
        Where others recur as well, as with packets of one size, nothing can be said.
        """
        for first, last in runs:
            if first <= start and end <= last:
                sides = np.arange(start, first - 1, -1), np.arange(end, last + 1)
                weaker, stronger = sorted(self._usual_lead(each, columns) for each in sides)
                return weaker.size == stronger.size and weaker.margin >= 2 and stronger.margin >= 4
        return False

    def _usual_lead(self, edges: NDArray[np.int64], columns: list[int]) -> _Lead:
        edges = edges[(self._least[edges] == self._most[edges]).all(axis=1)][:_MOST_WITNESSES]
        if len(edges) < _FEWEST_WITNESSES:
            return _Lead(0, ())
        shifts = np.arange(-_SLOP_SLOTS, _SLOP_SLOTS + 1) / SLOTS_PER_SECOND
        captured = self._tally.before(np.add.outer(self._edges[edges], shifts))
        leads = np.rint(captured - self._least[edges, None])[..., columns].tolist()
        votes = Counter(lead for at_edge in leads for lead in set(map(tuple, at_edge)))
        (size, count), (_, next_count), *_ = *votes.most_common(2), ((), 1)
        return _Lead(count / next_count, size)
