"""Was the usage true? Turns differences from a capture into findings, or says why it cannot."""

from collections.abc import Mapping, Sequence

from ...protocol.contract import OTHER_ZONE, contract_at
from ...protocol.text import counted
from ...protocol.units import format_bytes, format_duration
from ...tariffs.rating import Rater
from .align import far_offset
from .case import Case
from .claims import BYTES_IN, BYTES_OUT, CE_IN, Claims, Mask
from .compare import FLOOR_BYTES, FLOOR_PACKETS, Comparer, Difference
from .overlay import Overlay
from .replay import Trail
from .result import OVER_REPORTED, UNDER_REPORTED, Comparison, Finding, Minutes, amount
from .view import Capture, Lookout, View
from .worth import Pricer

MIN_OVERLAP = 0.1  # of the customer's captured traffic

_WAYS = {False: "inbound", True: "outbound"}
_FAULTS = {
    "gap": "passed the tap during a gap in the reports.",
    "missing": "passed the tap without being reported.",
    "marks": "passed the tap without being reported.",
    "moved": "passed the tap, but not as or when reported.",
    "unexplained": "went missing, which is most of it.",
    "excess": "were reported that did not pass the tap.",
}
_ALL_SPLIT = (True,) * 5


class UsageAudit:
    def __init__(
        self,
        case: Case,
        trails: Mapping[str, Trail],
        capture: Capture,
        lookouts: Sequence[Lookout],
        rater: Rater,
    ) -> None:
        self._case, self._capture = case, capture
        began = (capture.scan.first_ns or 0) / 1e9 + capture.shift
        self._claims = Claims(case, trails, began)
        self._view = View(capture, lookouts, self._claims)
        self._overlay = Overlay(self._claims, self._view, case.config.offset_seconds)
        state = next((t.first_state for t in trails.values() if t.first_state), {})
        self._pricer = Pricer(case, self._overlay, rater, state)
        # For which counts a merged frame is surely as many packets as the MTU makes of it.
        self._split: Sequence[bool] = _ALL_SPLIT
        if self._view.is_merged and not capture.knows_mtu:
            is_usual = self._overlay.has_no_jumbo_frames()
            self._split = (False, False, is_usual, is_usual, False)

    def run(self, minutes: Minutes, unsure: str | None) -> Comparison | None:
        """`unsure` gives a reason why the captured traffic may not all be this customer's."""
        claims, view, limit = self._claims, self._view, self._case.config.offset_seconds
        found = self._shortfalls(self._split, claims.complete)
        if view.may_repeat:
            unsure = f"{counted(view.may_repeat, 'packet')} may have been captured twice"
        elif found and not self._capture.is_tap and (far := far_offset(claims, view, limit)):
            shift = self._capture.shift - far
            unsure = f"its clock seems to be off by {far:+d} s; audit it with --shift {shift}"
        for each in found:
            if unsure:
                minutes.doubt("capture", f"The capture holds more than was reported, but {unsure}.")
            elif each.kind == "unexplained":
                minutes.doubt("selective-loss", f"{self._tell(each)} Loss could explain it.")
            else:
                minutes.findings.append(self._finding(UNDER_REPORTED, each))
        if not found:
            self._doubt_shortfalls(minutes)
        self._judge_excess(minutes)
        self._judge_overlap(minutes)
        self._remark(minutes)
        if not self._overlay.compared.any():
            return None
        return self._overlay.comparison(*self._pricer.charges())

    def _comparer(self, split: Sequence[bool]) -> Comparer:
        case = self._case
        contracts = (contract_at(case.contracts, second) for second in (case.start, case.end))
        allowance = float(max(each.loss_allowance for each in contracts))
        return Comparer(self._claims, self._view, split, allowance)

    def _shortfalls(self, split: Sequence[bool], known: Mask) -> list[Difference]:
        """Those that matter, at the offset that is kindest to the host: one for each direction."""
        comparer = self._comparer(split)
        tried = []
        for offset in self._overlay.offsets:
            if not (found := comparer.shortfalls(offset, known)):
                return []
            tried.append((sum(each.stretch.size / each.threshold for each in found), found))
        found = sorted(min(tried, key=lambda pair: pair[0])[1], key=_telling, reverse=True)
        ways = ([each for each in found if each.outbound == outbound] for outbound in (True, False))
        return [first for way in ways if (first := next(filter(self._pricer.matters, way), None))]

    def _doubt_shortfalls(self, minutes: Minutes) -> None:
        claims, overlay, split = self._claims, self._overlay, self._split
        if not all(split) and self._shortfalls(_ALL_SPLIT, claims.complete):
            minutes.doubt(
                "mtu",
                "If the capture's large frames are merged packets, too few were reported. "
                "Give the link's MTU with --mtu to settle that.",
            )
        if (claims.covered & claims.unreported).any() and self._shortfalls(split, claims.covered):
            minutes.doubt(
                "unreported",
                "The capture holds more than was reported, but one of the customer's hosts has "
                "yet to report.",
            )
        reported, captured = map(overlay.totals, (overlay.reported, overlay.captured))
        unseen = overlay.captured[:, overlay.off, BYTES_IN].sum()
        if unseen > max(captured[BYTES_IN] * 0.02, FLOOR_BYTES):
            minutes.doubt(
                "silent-gap",
                f"{format_bytes(unseen)} were sent to the customer during a gap in its reports. "
                "Nothing came back, so the host may have been off.",
            )
        if (
            "counters" in claims.meters
            and (reported[:2] < captured[:2] * 0.9 - FLOOR_PACKETS).any()
        ):
            minutes.doubt(
                "approximate",
                "Fewer packets were reported than captured, but the host's meter counts merged "
                "packets as one.",
            )

    def _judge_excess(self, minutes: Minutes) -> None:
        """Only a capture that holds everything can show that something did not happen."""
        comparer, dropped = self._comparer(_ALL_SPLIT), self._capture.dropped
        if dropped:
            minutes.doubt(
                "drops",
                f"The capture missed {counted(dropped, 'packet')}, and hidden traffic could be "
                "among them.",
            )
        if not all(map(comparer.excesses, self._overlay.offsets)):
            return
        everything = self._view.estimate(None).sums[-1]
        for each in comparer.excesses(self._overlay.offset):
            said = (
                f"{format_bytes(each.stretch.size)} more was reported {_WAYS[each.outbound]} than "
                "the capture holds"
            )
            if not everything[each.column]:
                minutes.doubt(
                    "one-direction",
                    f"The capture has none of the customer's {_WAYS[each.outbound]} traffic.",
                )
            elif "counters" in self._claims.meters or not self._case.contracts[-1].addresses:
                minutes.note(
                    "excess", f"{said}. The host also meters traffic that the tap cannot know of."
                )
            elif dropped is None:
                minutes.doubt(
                    "drops",
                    f"{said}, which does not record whether it dropped packets. If the capturer "
                    "said that it dropped none, add --dropped 0.",
                )
            elif not dropped:
                minutes.findings.append(self._finding(OVER_REPORTED, each))

    def _judge_overlap(self, minutes: Minutes) -> None:
        claims, view, overlay = self._claims, self._view, self._overlay
        captured = overlay.captured[:, :, [BYTES_IN, BYTES_OUT]].sum(axis=(0, 2))
        at_stake = captured[claims.covered | claims.unreported | claims.recovered].sum()
        if not view.appears and not (self._capture.is_tap and view.spans):
            minutes.doubt("absent", "The customer does not appear in the capture.")
        elif (
            not overlay.compared.any() or captured[overlay.compared].sum() < at_stake * MIN_OVERLAP
        ):
            if (claims.recovered & ~overlay.compared & view.within(overlay.offset)).any():
                why = "the host recovered this traffic after a stop, and cannot say when it passed"
            elif not claims.is_edge.all():
                why = "whole reports do not fit inside it, and their evidence has not arrived"
            else:
                why = "it is too short, or the customer has not reported on that time"
            minutes.doubt("overlap", f"Too little of the capture can be compared: {why}.")
        waiting = claims.unreported & ~claims.covered & view.within(overlay.offset)
        if waiting.any():
            said = (
                f"{format_duration(int(waiting.sum()))} of the capture, with "
                f"{format_bytes(captured[waiting].sum())}, have not been reported on"
            )
            late = captured[waiting & claims.overdue].sum()
            if (
                late > max(at_stake * 0.01, FLOOR_BYTES)
                and self._capture.spans[-1][1] <= self._case.now + 60
            ):
                minutes.doubt(
                    "unreported",
                    f"{said}, and the report is overdue. If none comes within "
                    f"{format_duration(self._case.config.deadline_seconds)}, that traffic counts "
                    "as unreported.",
                )
            else:
                minutes.await_("reports", f"{said} yet.")

    def _remark(self, minutes: Minutes) -> None:
        claims = self._claims
        if seconds := int((claims.recovered & self._overlay.compared).sum()):
            minutes.note(
                "recovered",
                f"{format_duration(seconds)} were recovered after a stop, and were compared as a "
                "whole.",
            )
        if self._view.is_merged:
            minutes.note(
                "merged",
                "The capture holds merged frames. They are shown as the fewest packets that they "
                "can stand for.",
            )
        if "counters" in claims.meters:
            minutes.note(
                "approximate",
                "The host's meter is approximate, so only its bytes were compared, and loosely.",
            )
        if claims.dropped:
            minutes.note(
                "meter-drops",
                f"The host's meter says that it missed {counted(claims.dropped, 'packet')}.",
            )
        for warning in self._capture.scan.warnings:
            minutes.note("capture", warning)

    def _finding(self, verdict: str, each: Difference) -> Finding:
        start, size = self._claims.start, round(each.stretch.size)
        packets, size = (None, size) if each.in_bytes else (size, None)
        money = amount(self._pricer.worth(each))
        return Finding(
            verdict,
            self._kind(each),
            self._tell(each),
            start + each.stretch.start,
            start + each.stretch.end,
            None,
            packets,
            size,
            money,
        )

    def _kind(self, each: Difference) -> str:
        if each.column == CE_IN:
            return "marks"
        in_gap = self._claims.gap[each.stretch.start : each.stretch.end].mean() > 0.5
        return "gap" if in_gap and each.kind != "excess" else each.kind

    def _tell(self, each: Difference) -> str:
        noun = "congestion mark" if each.column == CE_IN else "packet"
        size = (
            format_bytes(each.stretch.size)
            if each.in_bytes
            else counted(round(each.stretch.size), noun)
        )
        what = f"At least {size} {_WAYS[each.outbound]}"
        if each.cell is not None:
            product, zone = self._claims.cells[each.cell]
            what += f" in {product}" + (f", zone {zone}," if zone != OTHER_ZONE else "")
        return f"{what} {_FAULTS[self._kind(each)]}"


def _telling(each: Difference) -> tuple[object, ...]:
    """Of those in one direction, a finding names the one that says most."""
    is_total, is_part = each.cell is None and each.kind != "moved", each.cell is not None
    return each.kind != "unexplained", is_total, is_part, each.in_bytes, each.stretch.size
