"""One customer's case, and perhaps a capture, to a verdict. Nothing here touches the store."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import groupby

from msgspec.structs import replace

from ...protocol.money import plain, readable, total
from ...protocol.text import counted
from ...protocol.units import format_duration
from ...tariffs.rating import Rater
from .case import Case, Filed, HostFile
from .chain import check_chain
from .config import DAY
from .replay import Replayer, Trail
from .result import (
    ACCUSATIONS,
    CONSISTENT,
    INCONCLUSIVE,
    RESULT_FORMAT,
    WITHHELD,
    Comparison,
    Finding,
    Minutes,
    Replay,
    Result,
    amount,
)
from .usage import UsageAudit
from .view import Capture, Lookout

EVIDENCE_DAYS = 90  # agents keep it for 100, so it is fair to ask for this long
_SILENT_DEADLINES = 7  # how much longer a host is given that has not been in touch since


@dataclass(frozen=True)
class Sighted:
    """The capture of a case, and how the customer is recognised in it."""

    capture: Capture
    lookouts: Sequence[Lookout]
    unsure: str | None = None  # why the traffic found may be somebody else's


def judge(case: Case, rater: Rater, sighted: Sighted | None) -> tuple[Result, dict[str, Trail]]:
    """Also returns each host's trail, which says what to ask it for."""
    minutes, trails = Minutes(), {}
    for host in case.hosts:
        minutes.findings += check_chain(case, host)
        trails[host.id] = Replayer(case, host, rater, minutes).run(keep_blocks=sighted is not None)
        _judge_silence(case, host, trails[host.id], minutes)
    minutes.findings = _merged(minutes.findings)
    replay, comparison = _replay(case, trails), None
    if sighted is None:
        _judge_coverage(case, trails, minutes)
    elif not sighted.lookouts:
        minutes.doubt("no-address", "The contract has no address, and no report has come from one.")
    else:
        audit = UsageAudit(case, trails, sighted.capture, sighted.lookouts, rater)
        comparison = audit.run(minutes, sighted.unsure)
    return conclude(case, minutes, replay, comparison), trails


def conclude(case: Case, minutes: Minutes, replay: Replay, comparison: Comparison | None) -> Result:
    contract = case.contracts[-1]
    findings = sorted(
        minutes.findings, key=lambda each: (ACCUSATIONS.index(each.verdict), each.start)
    )
    money = _sum(findings)
    if findings:
        verdict, summary = findings[0].verdict, findings[0].text
        if findings[1:]:
            summary += f" ({counted(len(findings), 'finding')} in all.)"
        if money:
            way = "little" if money > 0 else "much"
            summary += f" About {readable(abs(money), contract.currency)} too {way} was charged."
    elif minutes.doubts:
        verdict, summary = INCONCLUSIVE, minutes.doubts[0].text
    else:
        verdict, rated = CONSISTENT, f"{counted(replay.verified, 'report')} rated again"
        if comparison is None:
            summary = f"The charges are right in {rated}."
        else:
            summary = (
                f"The reports agree with {format_duration(comparison.seconds)} of the capture."
            )
            summary += f" The charges are right in {rated}." * bool(replay.verified)
    summary += "".join(f" {each.text}" for each in minutes.pending if each.kind == "reports")
    if comparison is not None and any(each.kind == "evidence" for each in minutes.pending):
        summary += " Evidence is pending, so the verdict rests on the totals."
    return Result(
        RESULT_FORMAT,
        case.customer,
        verdict,
        summary,
        case.start,
        case.end,
        case.now,
        contract.currency,
        contract.timezone,
        amount(money),
        findings,
        minutes.doubts,
        minutes.pending,
        minutes.notes,
        replay,
        comparison,
    )


def can_be_asked(case: Case, filed: Filed) -> bool:
    return filed.report.end > (filed.asked or case.now) - EVIDENCE_DAYS * DAY


def _judge_silence(case: Case, host: HostFile, trail: Trail, minutes: Minutes) -> None:
    """What the host has yet to send, and whether it has had long enough."""
    wanted = [each for each in trail.unanswered if can_be_asked(case, each) and not host.revoked]
    if gone := len(trail.unanswered) - len(wanted):
        minutes.note(
            "expired", f"The evidence for {counted(gone, 'report')} can no longer be asked for."
        )
    if trail.lost:
        minutes.doubt(
            "restored",
            f"Host {host.id} says that it was restored from a backup, and has lost the evidence "
            f"for {counted(len(trail.lost), 'report')}.",
        )
    if late := [each for each in wanted if _is_overdue(case, host, each)]:
        text = (
            f"The evidence for {counted(len(late), 'report')} was asked for, and not sent within "
            f"{format_duration(case.config.deadline_seconds)}."
        )
        minutes.findings.append(
            Finding(
                WITHHELD,
                "withheld",
                text,
                late[0].report.parts[0].start,
                late[-1].report.end,
                host.id,
            )
        )
    if waiting := len(wanted) - len(late) + len(trail.outdated):
        minutes.await_(
            "evidence",
            f"Host {host.id} is being asked for the evidence for {counted(waiting, 'report')}.",
        )
    if trail.uncorrected:
        minutes.await_(
            "correction",
            f"Host {host.id} may have heard of a change late, and has time yet to correct "
            f"{counted(len(trail.uncorrected), 'report')}.",
        )


def _is_overdue(case: Case, host: HostFile, filed: Filed) -> bool:
    """A host that was switched off just as it was asked gets its deadline when it is back."""
    if filed.asked is None:
        return False
    deadline, back = case.config.deadline_seconds, host.contact_after(filed.asked)
    return case.now > (back + deadline if back else filed.asked + deadline * _SILENT_DEADLINES)


def _judge_coverage(case: Case, trails: dict[str, Trail], minutes: Minutes) -> None:
    """Without a capture there are no totals to fall back on. Only the newest reports may wait."""
    if not any(host.filed for host in case.hosts):
        minutes.doubt("no-reports", "The customer has not reported on that time.")
    for host in case.hosts:
        trail = trails[host.id]
        done = {each.original for each in trail.verified}
        checked = [each.original in done for each in host.filed]
        if checked and (
            2 * sum(checked) < len(checked) or checked != sorted(checked, reverse=True)
        ):
            minutes.doubt(
                "incomplete",
                f"Only {sum(checked):,} of the {counted(len(checked), 'report')} of host "
                f"{host.id} could be rated again so far. Run the audit again once it has sent its "
                "evidence.",
            )


def _replay(case: Case, trails: dict[str, Trail]) -> Replay:
    verified = [each for trail in trails.values() for each in trail.verified]
    return Replay(
        sum(len(host.filed) for host in case.hosts),
        len(verified),
        plain(total(each.report.total.charge for each in verified)),
        plain(total(trail.replayed_charge for trail in trails.values())),
    )


def _merged(findings: list[Finding]) -> list[Finding]:
    """One finding for all of a host's reports that have the same fault."""

    def fault(finding: Finding) -> tuple[str, str]:
        return finding.host or "", finding.text

    merged = []
    for _, group in groupby(sorted(findings, key=fault), key=fault):
        same = list(group)
        text = same[0].text + (f" ({len(same):,} reports)" if same[1:] else "")
        start, end = min(each.start for each in same), max(each.end for each in same)
        merged.append(replace(same[0], text=text, start=start, end=end, money=amount(_sum(same))))
    return merged


def _sum(findings: list[Finding]) -> Decimal | None:
    amounts = [Decimal(each.money) for each in findings if each.money is not None]
    return total(amounts) if amounts else None
