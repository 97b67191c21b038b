"""Rating a host's evidence again, report after report, from the earliest state that is known."""

from collections.abc import Collection
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from msgspec.structs import replace

from ...meter.interface import SUPPLIES
from ...protocol.errors import Rejected
from ...protocol.evidence import Carries, Carry, Evidence, state_hash
from ...protocol.money import ZERO, difference, total
from ...protocol.reports import Line, Report, sum_lines
from ...protocol.usage import NEEDS, Block
from ...tariffs.rating import RULES_VERSION, Rater
from ...tariffs.state import decode_state
from .case import Case, Filed, HostFile
from .chain import BadEvidence, open_evidence
from .result import MISCALCULATED, Finding, Minutes, amount

# Maths libraries differ in a double's last digit, about 1e-16. Cancellation in a formula may
# magnify that a million times before it is taken for a fault.
RELATIVE_SLACK = Decimal("1e-9")
ABSOLUTE_SLACK = Decimal("1e-12")
LOSS_DISCOUNT = Decimal("0.003")  # the share of a charge that may rest on unverifiable loss

Lines = list[dict[str, Line]]  # for each part, by product


@dataclass
class Trail:
    """What replaying one host came to."""

    blocks: dict[int, list[Block]] = field(default_factory=dict)  # in the case's time, by report
    first_state: Carries | None = None  # before the first of those
    verified: list[Filed] = field(default_factory=list)
    replayed_charge: Decimal = ZERO
    unanswered: list[Filed] = field(default_factory=list)
    lost: list[Filed] = field(default_factory=list)  # to a restore, so not to be asked for
    outdated: list[Filed] = field(default_factory=list)  # whose evidence predates a correction
    uncorrected: list[Filed] = field(default_factory=list)  # and not yet overdue
    checkpoint: Report | None = None  # the last of an unbroken, faultless run from a true state


class Replayer:
    def __init__(self, case: Case, host: HostFile, rater: Rater, minutes: Minutes) -> None:
        self._case, self._host, self._rater, self._minutes = case, host, rater, minutes
        self._pricings = case.pricings(host.grants)
        self._trail = Trail()
        # What the next report must start from, where the one before it was replayed.
        self._state: Carries | None = {} if host.filed and host.filed[0].original == 1 else None
        self._is_unbroken = True

    def run(self, keep_blocks: bool) -> Trail:
        previous = self._host.previous
        for filed in self._host.filed:
            if previous and self._host.lacks_reports and filed.report.start > previous.report.end:
                previous, self._state, self._is_unbroken = None, None, False
                text = f"Reports of host {self._host.id} are missing. It is asked for them again."
                self._minutes.doubt("unreported", text)
            state, self._state = self._state, None
            is_sound = self._check(filed, previous, state, keep_blocks)
            self._is_unbroken &= is_sound
            if self._is_unbroken and self._host.is_anchored:
                self._trail.checkpoint = filed.report
            previous = filed
        return self._trail

    def _check(
        self, filed: Filed, previous: Filed | None, state: Carries | None, keep_blocks: bool
    ) -> bool:
        report, evidence, trail = filed.report, filed.evidence, self._trail
        if evidence is None:
            (trail.lost if self._host.has_lost(filed) else trail.unanswered).append(filed)
            return False
        try:
            blocks = open_evidence(self._case, report, evidence)
            for carry in (*evidence.before.values(), *evidence.after.values()):
                _read_states(carry)
        except BadEvidence as error:
            return self._find(report, "evidence", f"The evidence {error}.")
        if keep_blocks and report.end > self._case.start:
            trail.blocks[report.number] = blocks
            if trail.first_state is None:
                trail.first_state = evidence.before
        if report.rules != RULES_VERSION:
            self._minutes.doubt(
                "rules",
                f"Host {self._host.id} rates by version {report.rules} of the rules, and this "
                f"Tollcast by version {RULES_VERSION}, so its charges were not checked.",
            )
            return False
        before_hash = state_hash(evidence.before)
        follows = previous is None or before_hash == previous.report.state_hash
        ends_as_billed = state_hash(evidence.after) == report.state_hash
        if not (follows and ends_as_billed) and _predates_correction(filed, previous):
            trail.outdated.append(filed)
            return False
        if not ends_as_billed or (previous is not None and before_hash in _replaced(previous)):
            if self._awaits_news(report, by_tariff=True):
                trail.uncorrected.append(filed)  # it is in the middle of rating again
                return False
            if not ends_as_billed:
                return self._find(
                    report,
                    "state",
                    "The evidence ends in another state than its report committed to.",
                )
        return self._rate_again(filed, evidence, blocks, state, follows)

    def _rate_again(
        self,
        filed: Filed,
        evidence: Evidence,
        blocks: list[Block],
        state: Carries | None,
        follows: bool,
    ) -> bool:
        report, trail = filed.report, self._trail
        supplies = SUPPLIES.get(report.meter, NEEDS)
        claimed = [part.lines for part in report.parts]
        lines, after = self._rate(blocks, evidence.before if state is None else state, supplies)
        same_versions = _versions(lines) == _versions(claimed)
        agrees = same_versions and _same_amounts(lines, claimed)
        same_state = _same_carries(after, evidence.after)
        if not (agrees and same_state) and self._awaits_news(report, by_tariff=not same_versions):
            trail.uncorrected.append(filed)
            return False
        truth, billed = _sum(lines), report.total
        if _unrated(truth) > _unrated(billed):
            self._minutes.doubt(
                "tariff-fails",
                "The tariff fails here for seconds that the host rated, so they were not checked.",
            )
            return False
        # The host's own last digits are carried on, or differences would add up.
        self._state = evidence.after if same_state else after
        trail.verified.append(filed)
        trail.replayed_charge = total((trail.replayed_charge, truth.charge))
        money = difference(truth.charge, billed.charge)
        is_break = not follows or (state is not None and not _same_carries(state, evidence.before))
        if agrees:
            self._weigh_claims(report, blocks, evidence.before, supplies, truth)
            if is_break:
                return self._excuse_break(report, state is not None)
            return same_state or self._find(report, "state", "The tariff's state was altered.")
        if is_break and state is not None:
            text = "Charges were worked out from a state that earlier usage does not lead to"
            cause = ", as happens after a restore from a backup" if _resumes(report) else ""
            return self._find(report, "state", f"{text}{cause}.", money)
        if _unrated(billed) > _unrated(truth):
            return self._find(
                report, "unrated", "Seconds that the tariff can rate were left unrated.", money
            )
        if not same_versions:
            return self._find(
                report,
                "stale-tariff",
                "Usage was priced by a version that was not in force, and not corrected once the "
                "host was told.",
                money,
            )
        return self._find(
            report, "charge", "The charge is not what the tariff gives for the evidence.", money
        )

    def _excuse_break(self, report: Report, was_traced: bool) -> bool:
        """A break in the state, after which the charges check out all the same."""
        if was_traced:
            text = (
                "The tariff's state breaks off, as after a restore from a backup, but the "
                "charges are right."
            )
            self._minutes.note("state-break", text)
            return True
        if _resumes(report):
            text = (
                "The tariff's state breaks off after a stop, as after a restore from a backup. "
                "What that did to the charges is not known."
            )
            self._minutes.doubt("state-break", text)
            return False
        return self._find(
            report,
            "state",
            "The evidence starts from another state than the report before it committed to.",
        )

    def _weigh_claims(
        self,
        report: Report,
        blocks: list[Block],
        before: Carries,
        supplies: Collection[str],
        truth: Line,
    ) -> None:
        """Claims that nothing can disprove are doubted where they make the bill smaller."""
        if truth.unrated and supplies != NEEDS:
            self._minutes.doubt(
                "meter-lacks",
                f"Seconds are unrated because the {report.meter} meter, which the host says it "
                "uses, cannot supply what the tariff needs.",
            )
        if truth.lost:
            lossless = [
                replace(
                    b, usage={p: [replace(u, lost=0) for u in row] for p, row in b.usage.items()}
                )
                for b in blocks
            ]
            charge = _sum(self._rate(lossless, before, supplies)[0]).charge
            if charge - truth.charge > abs(charge) * LOSS_DISCOUNT + ABSOLUTE_SLACK:
                self._minutes.doubt(
                    "claimed-loss",
                    "The host's claim to have lost packets lowers its charge, and no audit can "
                    "verify that. A contract can bill on ECN marks alone.",
                )

    def _rate(
        self, blocks: list[Block], carries: Carries, supplies: Collection[str]
    ) -> tuple[Lines, Carries]:
        lines: Lines = []
        for block in blocks:
            lines.append({})
            for product, usage in block.usage.items():
                carry = carries.get(product, Carry())
                rated = self._rater.rate(
                    self._pricings[product], block.start, usage, carry, supplies
                )
                lines[-1][product] = rated.line(usage)
                carries = carries | {product: rated.carry}
        return lines, carries

    def _awaits_news(self, report: Report, *, by_tariff: bool) -> bool:
        """Whether something that reprices this report is too new for a correction to be overdue.

        A missed announcement shows in the versions that a report names, so it is an excuse only
        `by_tariff`. A missed contract or grant changes amounts alone.
        """
        case = self._case
        edges = [each.start for each in case.contracts[1:]]
        edges += [
            e for grant in self._host.grants for e in (grant.start, grant.end) if e is not None
        ]
        issued = [edge for edge in edges if edge < report.end]
        if by_tariff:
            issued += [
                each.issued
                for changes in case.announcements.values()
                for each in changes
                if each.reaches_back_to < report.end or each.epoch - 1 in case.revoked_epochs
            ]
        return bool(issued) and not self._host.has_had_time(max(issued), case.config.grace_seconds)

    def _find(self, report: Report, kind: str, text: str, money: Decimal | None = None) -> bool:
        """Returns False, which is what a check returns for a report that is not sound."""
        start, end, host = report.parts[0].start, report.end, self._host.id
        finding = Finding(MISCALCULATED, kind, text, start, end, host, money=amount(money))
        self._minutes.findings.append(finding)
        return False


def _predates_correction(filed: Filed, previous: Filed | None) -> bool:
    corrected = [each for each in (filed, previous) if each and each.report.corrects]
    return any((filed.answered or 0) <= each.received for each in corrected)


def _replaced(filed: Filed) -> frozenset[bytes]:
    return filed.earlier_states - {filed.report.state_hash}


def _resumes(report: Report) -> bool:
    """Whether the agent was stopped at some time in this report."""
    return bool(report.lost_from or report.gaps) or any(part.recovered for part in report.parts)


def _sum(lines: Lines) -> Line:
    return sum_lines([line for part in lines for line in part.values()])


def _unrated(line: Line) -> int:
    return sum(end - start for start, end in line.unrated)


def _versions(lines: Lines) -> object:
    return [
        {
            p: ([(c.version, c.seconds) for c in each.charges], each.unrated)
            for p, each in part.items()
        }
        for part in lines
    ]


def _same_amounts(first: Lines, second: Lines) -> bool:
    def amounts(lines: Lines) -> list[Decimal]:
        return [c.amount for part in lines for name in sorted(part) for c in part[name].charges]

    return _alike(amounts(first), amounts(second))


def _read_states(carry: Carry) -> list[Any]:
    try:
        return [decode_state(data) for data in (carry.state, *carry.repairs.values())]
    except Rejected as error:
        raise BadEvidence(f"cannot be read ({error})") from None


def _same_carries(first: Carries, second: Carries) -> bool:
    def exact(carry: Carry) -> object:
        return replace(carry, state=b"", repairs={}), list(carry.repairs)

    return first == second or (
        first.keys() == second.keys()
        and all(
            exact(carry) == exact(second[product])
            and _alike(_read_states(carry), _read_states(second[product]))
            for product, carry in first.items()
        )
    )


def _alike(first: Any, second: Any) -> bool:
    """Equal but for the last digits of fractions."""
    if type(first) is not type(second):
        return False
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(_alike(first[k], second[k]) for k in first)
    if isinstance(first, list):
        return len(first) == len(second) and all(map(_alike, first, second))
    if isinstance(first, Decimal | float):
        try:
            one, other = Decimal(first), Decimal(second)
            return one == other or abs(one - other) <= abs(one) * RELATIVE_SLACK + ABSOLUTE_SLACK
        except ArithmeticError:
            return False
    return first == second
