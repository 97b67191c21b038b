"""Sources of traffic, and their effective bandwidth α(s,t) = ln E[exp(sX)] / st."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..domain import not_negative, positive, require
from ..recording import Floats, Recording
from .tangent import SAFE_EXPONENT

BYTES_PER_KBIT = 125
CHAIN_STEPS = 4000  # per window, for the distribution of an on-off source
MIN_WINDOWS = 10  # in a recording, for a window length to be tried as the operating point

_WINDOWS_PER_DECADE = 12
_MANY_VOLUMES, _VOLUME_STEP = 5000, 0.002


@dataclass(frozen=True)
class Loads:
    """The distribution of the volume X in one window."""

    volumes: Floats  # rising
    shares: Floats  # each above 0

    def thinned(self) -> "Loads":
        """Near-equal volumes as one, at their mean, if there are very many. The largest stays.

        The mean and the peak are kept, and α moves by less than the 0.2% that is merged.
        """
        if self.volumes.size <= _MANY_VOLUMES:
            return self
        with np.errstate(divide="ignore"):
            steps = np.floor(np.log(self.volumes) / _VOLUME_STEP)
        starts = np.union1d(np.unique(steps, return_index=True)[1], self.volumes.size - 1)
        shares = np.add.reduceat(self.shares, starts)
        return Loads(np.add.reduceat(self.shares * self.volumes, starts) / shares, shares)


class Traffic(ABC):
    @abstractmethod
    def mean_rate(self, t: float | None = None) -> float:
        """Over the complete windows of length t, or over all time."""

    @abstractmethod
    def peak_rate(self, t: float) -> float:
        """The highest mean rate in any window of length t."""

    @abstractmethod
    def log_moment(self, s: float, t: float) -> float:
        """ln E[exp(sX)], for s and t above 0."""

    @abstractmethod
    def loads(self, t: float) -> Loads: ...

    def known_windows(self) -> list[float] | None:
        """The lengths worth searching, unless every length is known."""
        return None

    def effective_bandwidth(self, s: float, t: float) -> float:
        not_negative(s, "s")
        positive(t, "t")
        return self.log_moment(s, t) / (s * t) if s else self.mean_rate(t)


@dataclass(frozen=True)
class OnOff(Traffic):
    """A stationary Markov source that sends at its peak, or not at all."""

    peak: float
    on_seconds: float
    off_seconds: float

    def __post_init__(self) -> None:
        positive(self.peak, "The peak rate")
        positive(self.on_seconds, "The mean on time")
        positive(self.off_seconds, "The mean off time")

    def mean_rate(self, t: float | None = None) -> float:
        return self.peak * self.on_seconds / (self.on_seconds + self.off_seconds)

    def peak_rate(self, t: float) -> float:
        return self.peak

    def log_moment(self, s: float, t: float) -> float:
        u, v, sh = 1 / self.off_seconds, 1 / self.on_seconds, s * self.peak
        d = math.sqrt((sh + u - v) ** 2 + 4 * u * v)
        # Both are the larger eigenvalue, but the first would cancel to nothing for small s.
        w = (sh - u - v + d) / 2 if sh > u + v else 2 * sh * u / (d + u + v - sh)
        rest = min((w - s * self.mean_rate()) / d, 1 - 1e-16)
        return w * t + math.log1p(rest * math.expm1(-d * t))

    def loads(self, t: float) -> Loads:
        positive(t, "t")
        on_share = self.mean_rate() / self.peak
        mixed = -math.expm1(-(1 / self.on_seconds + 1 / self.off_seconds) * t / CHAIN_STEPS)
        wakes, sleeps = on_share * mixed, (1 - on_share) * mixed
        # By the number of steps spent on so far: the chance of being on now, and of being off.
        on, off = np.zeros(CHAIN_STEPS + 1), np.zeros(CHAIN_STEPS + 1)
        on[1], off[0] = on_share, 1 - on_share
        for step in range(2, CHAIN_STEPS + 1):
            net = off[:step] * wakes - on[:step] * sleeps
            on[1 : step + 1] = on[:step] + net
            off[:step] -= net
        shares = on + off
        return Loads(np.linspace(0, self.peak * t, CHAIN_STEPS + 1)[shares > 0], shares[shares > 0])


class Measured(Traffic):
    """A recording, averaged over its complete windows."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._loads = cache(self._count_loads)
        # A search takes thousands of moments, and a week has a million different volumes.
        self._thinned = cache(lambda t: self.loads(t).thinned())

    def mean_rate(self, t: float | None = None) -> float:
        if t is None:
            return self._recording.mean_rate / BYTES_PER_KBIT
        loads = self.loads(t)
        return float(loads.shares @ loads.volumes) / t

    def peak_rate(self, t: float) -> float:
        return float(self.loads(t).volumes[-1]) / t

    def log_moment(self, s: float, t: float) -> float:
        loads = self._thinned(t)
        top = s * float(loads.volumes[-1])
        if top < SAFE_EXPONENT:
            return math.log1p(loads.shares @ np.expm1(s * loads.volumes))
        return top + math.log(loads.shares @ np.exp(s * loads.volumes - top))

    def loads(self, t: float) -> Loads:
        return self._loads(t)

    def known_windows(self) -> list[float]:
        per_second = self._recording.slots_per_second
        longest = (self._recording.end - self._recording.first) // MIN_WINDOWS
        require(longest > 0, f"The traffic is too short: it needs {MIN_WINDOWS} slots or more.")
        steps = 1 + math.ceil(_WINDOWS_PER_DECADE * math.log10(longest))
        return (np.unique(np.geomspace(1, longest, steps).round()) / per_second).tolist()

    def _count_loads(self, t: float) -> Loads:
        _, busy, count = self._recording.windows(self._recording.slots_in(t, "The window t"))
        require(
            busy.size > 0,
            f"The {self._recording.seconds:g} s of traffic fill no complete window of {t:g} s. "
            "Use a shorter t, or more traffic.",
        )
        volumes, counts = np.unique(busy, return_counts=True)
        if idle := count - busy.size:
            volumes, counts = np.append(0, volumes), np.append(idle, counts)
        return Loads(volumes / BYTES_PER_KBIT, counts / count)
