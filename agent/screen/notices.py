"""What has changed and what is about to: a banner on every page, and the list of notices."""

from collections.abc import Iterator
from itertools import takewhile

from textual.containers import VerticalScroll
from textual.content import Content

from ...runtime.screen.drawing import BAD, QUIET, WARNING, Piece, Row, fields, fitted, text, wrapped
from ..remote import Data
from ..wording import coming_change, contract_end, findings, has_ended, held_back, local_time
from .client import Snapshot
from .panels import Panel

FRESH_SECONDS = 600

_CHANGES = ("adjusted", "replaced")
_ANNOUNCED = (*_CHANGES, "budget", "withdrawn", "invoice", "provider", "contract")
_MOST_LINES = 4


class Banner(Panel):
    """A notice stays for ten minutes, or until it is dismissed."""

    trouble = ""  # with the daemon
    _dismissed: Data | None = None

    def dismiss(self) -> None:
        if self.snapshot is not None:
            self._dismissed = next(iter(self.snapshot.notices), None)
            self.redraw()

    def on_click(self) -> None:
        self.dismiss()

    def fresh_notices(self) -> list[Data]:
        """Newest first."""
        if self.snapshot is None:
            return []
        since = self.snapshot.status["time"] - FRESH_SECONDS
        undismissed = takewhile(lambda each: each != self._dismissed, self.snapshot.notices)
        return [each for each in undismissed if each["time"] > since and each["kind"] in _ANNOUNCED]

    def lines(self, width: int) -> list[Content]:
        lines = super().lines(width)
        if self.trouble:
            lines = wrapped((f"■ {self.trouble}", f"bold {BAD}"), width)
        self.set_class(not lines, "empty")
        return lines

    def draw(self, snapshot: Snapshot, width: int) -> list[Content]:
        status = snapshot.status
        said: list[Piece] = list(_headlines(self.fresh_notices(), status))
        if has_ended(status):
            said.append((f"■ {contract_end(status)}", WARNING))
        for product in status["products"]:
            notes = coming_change(product, status["time"]), held_back(product)
            said += [text(("► ", "$primary"), note) for note in notes if note]
        said += [(f"■ {each.text}", BAD) for each in findings(status)]
        # Each gets a line, and the first ones get what is left over.
        lines: list[Content] = []
        spare = _MOST_LINES - len(said)
        for each in said[:_MOST_LINES]:
            whole = wrapped(each, width)
            kept = whole[: 1 + max(0, spare)]
            if len(kept) < len(whole):
                kept[-1] = fitted(text(kept[-1].rstrip(), " ", whole[len(kept)], "…"), width)
            spare -= len(kept) - 1
            lines += kept
        return lines


def _headlines(fresh: list[Data], status: Data) -> Iterator[Content]:
    """The newest change, marked if it raised the price, and the newest other notice."""
    change = next((each for each in fresh if each["kind"] in _CHANGES), None)
    rises = [each for each in fresh if change and each["details"].get("alert") == "price-rise"]
    other = next((e for e in fresh if e["kind"] not in _CHANGES and e not in rises), None)
    for notice in filter(None, (change, other)):
        rose = notice is change and any(_subject(each) == _subject(notice) for each in rises)
        yield text(
            (f"▲ {local_time(notice['time'], status, '%H:%M:%S')} ", WARNING),
            ("Price rise: " * rose, f"bold {BAD}"),
            (notice_text(notice), "bold"),
        )


def _subject(notice: Data) -> tuple[str, str]:
    return notice["details"]["product"], str(notice["details"]["version"])


def notice_text(notice: Data) -> str:
    """The text of a replacement has only the new values, so the old ones are added."""
    old = notice["details"].get("old") if notice["kind"] == "replaced" else None
    if not (old and old["parameters"]):
        return notice["text"]
    before = ", ".join(f"{name} {value}" for name, value in old["parameters"].items())
    return f"{notice['text']}. Before: {before}"


class NoticeList(Panel):
    def draw(self, snapshot: Snapshot, width: int) -> list[Content]:
        form = "%d %b %H:%M:%S" if width > 60 else "%H:%M"
        rows: list[Row] = [
            (
                local_time(each["time"], snapshot.status, form),
                (notice_text(each), WARNING if each["details"].get("warning") else ""),
            )
            for each in snapshot.notices
        ]
        return fields(rows, width) or [text(("Nothing has happened yet.", QUIET))]


class NoticesPanel(VerticalScroll):
    BORDER_TITLE = "Notices"
    DEFAULT_CLASSES = "panel"

    def __init__(self, id: str) -> None:
        super().__init__(NoticeList(), id=id)
