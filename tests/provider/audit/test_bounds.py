"""Telling, from running totals alone, that a path lost nothing."""

import numpy as np
import pytest

from tollcast.provider.audit.bounds import PAYLOAD_IN, Sides, with_payload
from tollcast.provider.audit.claims import PACKETS_IN
from tollcast.provider.audit.view import Tally

SECONDS, RATE = 120, 40
MIDDLE = 40, 80


def lost_nothing(times, sizes, lost=0, drained_seconds=0.0):
    """In the middle, the path loses some packets, and its queue becomes shorter."""
    arrived = np.ones(len(times), bool)
    arrived[np.searchsorted(times, 60) :][:lost] = False
    tapped = times - 0.03 - drained_seconds * np.interp(times, MIDDLE, (1, 0))
    counts = with_payload(np.array([(1.0, 0, size, 0, 0) for size in sizes]), 52)

    def running(rows):
        return np.vstack([np.zeros(7), rows]).cumsum(axis=0)

    edges = np.arange(SECONDS + 1.0)
    reported = running(counts[arrived])[np.searchsorted(times[arrived], edges)]
    tally = Tally(np.floor(tapped * 10).astype(int), running(counts))
    sides = Sides(tally, edges, reported, reported)
    return sides.lost_nothing([PAYLOAD_IN, PACKETS_IN], [(2, SECONDS - 2)], *MIDDLE)


@pytest.mark.parametrize("seed", range(20))
def test_varied_packets_show_the_loss_of_even_one(seed):
    chance = np.random.default_rng(seed)
    times = np.sort(chance.uniform(0, SECONDS, SECONDS * RATE // 4))
    sizes = chance.integers(60, 1500, len(times))
    assert lost_nothing(times, sizes, drained_seconds=0.3)
    assert not lost_nothing(times, sizes, lost=1, drained_seconds=0.3)


@pytest.mark.parametrize("is_paced", [False, True])
@pytest.mark.parametrize("size", [52, 1500])
def test_packets_of_one_size_never_hide_a_loss_behind_a_draining_queue(size, is_paced):
    for seed in range(50):
        times = np.sort(np.random.default_rng(seed).uniform(0, SECONDS, SECONDS * RATE))
        if is_paced:
            times = np.arange(seed / 2000, SECONDS, 1 / RATE)
        assert not lost_nothing(times, np.full(len(times), size), int(0.3 * RATE), 0.3)
