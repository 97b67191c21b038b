"""What the live meters share: they follow an interface, and own up to the time without one."""

from abc import ABC, abstractmethod

from .interface import MeterUnavailable, Reading, boot_slot
from .netlink import Link
from .timeline import Timeline
from .watch import Watch


class LiveMeter(ABC):
    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self._link: Link | None = None  # where it counts
        self._opened = self._checked = boot_slot()
        self._timeline = Timeline(self._opened)
        # For the next reading.
        self._notes: list[str] = []
        self._lost = self._dropped = 0
        self._refusal = ""
        self._was_cut_off = False

    @property
    def interface(self) -> str:
        return self._link.name if self._link else ""

    def read(self, until: int) -> Reading:
        if until > self._checked:  # else it is catching up
            self._keep_up()
        reading = self._timeline.take(until)
        reading.recovered = reading.start < self._opened
        reading.notes, reading.lost, reading.dropped = self._notes, self._lost, self._dropped
        self._notes, self._lost, self._dropped = [], 0, 0
        return reading

    def bookmark(self) -> bytes:
        return b""

    def release(self) -> None:  # noqa: B027 (only a meter that counts unattended keeps anything)
        pass

    def close(self) -> None:
        self._watch.close()

    @abstractmethod
    def _collect(self) -> None:
        """Move what has been counted into the timeline."""

    @abstractmethod
    def _is_counting(self, link: Link) -> bool:
        """Whether counting on this link has gone on without a break."""

    @abstractmethod
    def _count_on(self, link: Link) -> None:
        """Count here from now on, and nowhere else. It may raise `MeterUnavailable`."""

    def _keep_up(self) -> None:
        now, old, link = boot_slot(), self._link, self._watch.current()
        self._collect()
        if old and link and old.number == link.number and self._is_counting(link):
            self._link = link
            if link.name != old.name:
                self._notes.append(f"{old.name} is now called {link.name}, and is still metered")
        else:
            self._move(old, link)
            self._timeline.add_gap(self._checked, boot_slot() + 1)
        self._checked = now

    def _move(self, old: Link | None, link: Link | None) -> None:
        self._link = None
        if link is None:
            if old:
                self._was_cut_off = True
                self._notes.append(f"{old.name} is gone. Metering waits for an interface.")
            return
        try:
            self._count_on(link)
        except MeterUnavailable as error:
            if str(error) != self._refusal:
                self._notes.append(f"Cannot meter {link.name}: {error}. Trying again each second.")
            self._refusal, self._was_cut_off = str(error), True
            return
        self._link, self._refusal = link, ""
        if old is None:
            if self._was_cut_off:  # a first interface is no news
                self._notes.append(f"Metering {link.name}")
        elif old.name == link.name:
            self._notes.append(f"Metering {link.name} again, after a break")
        else:
            self._notes.append(f"Metering {link.name} in place of {old.name}")
