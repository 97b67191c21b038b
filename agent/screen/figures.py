"""The three answers at the top: the cost now, so far, and by the end of the period."""

from decimal import Decimal

from textual.app import ComposeResult
from textual.containers import Vertical
from textual.content import Content
from textual.widgets import Digits

from ...protocol.units import format_bytes, format_duration, format_rate
from ...runtime.screen.drawing import (
    BAD,
    GOOD,
    QUIET,
    WARNING,
    Piece,
    Sheet,
    bar,
    fitted,
    spread,
    text,
)
from ..remote import Data
from ..wording import charge_now, limit_used, local_time, money, share_used
from .client import Snapshot
from .panels import Follower

_DIGIT_CELLS = 3


class _Details(Sheet):
    def __init__(self, card: "Card") -> None:
        super().__init__()
        self._card = card

    def lines(self, width: int) -> list[Content]:
        card = self._card
        if card.snapshot is None:
            return [text(("…", QUIET))]
        amount, unit = card.headline(card.snapshot)
        first = text((amount, "bold $accent"), (f" {unit}", QUIET))
        if card.has_class("large"):
            first = text((unit, QUIET))
        return [fitted(each, width) for each in (first, *card.details(card.snapshot, width))]


class Card(Vertical, Follower):
    """A headline figure, in large digits where there is room, and two lines about it."""

    DEFAULT_CLASSES = "panel"

    def compose(self) -> ComposeResult:
        yield Digits()
        yield _Details(self)

    def on_resize(self) -> None:
        self.redraw()

    def redraw(self) -> None:
        if self.snapshot is not None:
            amount = self.headline(self.snapshot)[0]
            room = self.content_size
            fits = room.height >= 6 and len(amount) * _DIGIT_CELLS <= room.width
            self.set_class(fits and amount[-1].isdigit(), "large")
            self.query_one(Digits).update(amount)
        self.query_one(_Details).redraw()

    def headline(self, snapshot: Snapshot) -> tuple[str, str]:
        """The figure, and the words after it."""
        raise NotImplementedError

    def details(self, snapshot: Snapshot, width: int) -> list[Piece]:
        raise NotImplementedError


def _amount(amount: Decimal | str, status: Data) -> str:
    return money(amount, status["currency"]).partition(" ")[0]


class Now(Card):
    BORDER_TITLE = "Now"

    def headline(self, snapshot: Snapshot) -> tuple[str, str]:
        if (charge := charge_now(snapshot.status)) is None:
            return "unrated" if snapshot.series else "starting", ""
        return _amount(charge * 3600, snapshot.status), f"{snapshot.status['currency']} an hour"

    def details(self, snapshot: Snapshot, width: int) -> list[Piece]:
        charge, last = charge_now(snapshot.status), (snapshot.series or [{}])[-1]
        each_second = "-" if charge is None else _amount(charge, snapshot.status)
        rate = format_rate(last.get("bytes_in", 0) + last.get("bytes_out", 0))
        return [
            spread(("Per second", QUIET), each_second, width),
            spread(("Traffic", QUIET), rate, width),
        ]


class SoFar(Card):
    BORDER_TITLE = "This period"

    def headline(self, snapshot: Snapshot) -> tuple[str, str]:
        status = snapshot.status
        return _amount(status["so_far"]["total"], status), f"{status['currency']} so far"

    def details(self, snapshot: Snapshot, width: int) -> list[Piece]:
        status, period = snapshot.status, snapshot.status["period"]
        self.border_subtitle = f"{format_duration(period['end'] - status['time'])} left"
        volume = format_bytes(period["bytes_in"] + period["bytes_out"])
        extra = Decimal(status["so_far"]["total"]) - Decimal(period["charge"])
        free = sum(each["bytes_in"] + each["bytes_out"] for each in period["free"].values())
        label, value = "Free traffic", format_bytes(free)
        if extra:
            label = "Fees, gaps" if Decimal(status["so_far"]["fallback"]) else "Fees"
            value = money(extra, status["currency"])
        return [spread(("Volume", QUIET), volume, width), spread((label, QUIET), value, width)]


class Forecast(Card):
    BORDER_TITLE = "Forecast"

    def headline(self, snapshot: Snapshot) -> tuple[str, str]:
        status = snapshot.status
        if not status["forecast"]:
            return "not yet", ""
        end = local_time(status["period"]["end"] - 1, status, "%-d %b")
        return _amount(status["forecast"]["total"], status), f"{status['currency']} by {end}"

    def details(self, snapshot: Snapshot, width: int) -> list[Piece]:
        status, forecast = snapshot.status, snapshot.status["forecast"]
        note = ""
        if forecast and forecast["problems"]:
            note = "without fees"
        elif forecast and not forecast["firm"]:
            note = f"from only {format_duration(forecast['basis_seconds'])}"
        self.border_subtitle = note
        if not (status["budget"] and status["budget"]["limits"]):
            volume = format_bytes(forecast["bytes"]) if forecast else "-"
            return [spread(("Volume", QUIET), volume, width), ("No budget: press b", QUIET)]
        limit = max(status["budget"]["limits"], key=share_used)
        over = limit["expected"] is not None and Decimal(limit["expected"]) > Decimal(
            limit["limit"]
        )
        style = BAD if limit["used_up"] else WARNING if over else GOOD
        used = (limit_used(limit, status["currency"]), style)
        return [spread(("Budget", QUIET), used, width), bar(float(share_used(limit)), width, style)]
