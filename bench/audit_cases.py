"""One simulated customer, honest or cheating in one way, from its traffic to its verdicts."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from ipaddress import IPv4Address
from typing import NamedTuple
from zlib import crc32

import numpy as np
from msgspec.structs import replace

from tollcast.protocol.evidence import Carries, Evidence, pack_block, unpack_block
from tollcast.protocol.reports import Line, Report
from tollcast.protocol.usage import IDLE
from tollcast.provider.audit.auditor import Circumstances, audit_capture, read_capture, replay
from tollcast.provider.audit.result import Result
from tollcast.provider.papers import request_evidence
from tollcast.tariffs.state import decode_state, encode_state

from .audit_lab import PEAK_ENDS, Conduct, Host, Lab, value_of
from .audit_truth import Capturer, Mask, lose, make_traffic, write_capture

WINDOW_SECONDS = 300
ALLOWANCE = 0.02  # the contracts'


class Outcome(NamedTuple):
    results: list[Result]  # before the evidence came, and after each batch of it
    is_sound: bool  # whether the capture dropped nothing


@dataclass
class Scene:
    chance: np.random.Generator
    start: int  # of the capture
    wire: np.ndarray  # what passed the tap
    seen: np.ndarray  # what the host reports
    conduct: Conduct
    share: float  # by which a cheat cheats: half of them by exactly 1%, the others by up to 3%

    def inside(self, packets: np.ndarray) -> Mask:
        return (packets["sent"] >= self.start) & (packets["sent"] < self.start + WINDOW_SECONDS)

    def lose(self, most: float, down: tuple[int, int] = (0, 0)) -> None:
        """Lose up to this share of what the link carries in the window, while it is not `down`."""
        packets = self.wire
        is_up = (packets["sent"] < down[0]) | (packets["sent"] >= down[1])
        lost = lose(self.chance, packets, self.inside(packets) & is_up, most)
        self.wire, self.seen = packets[~(lost & packets["out"])], packets[~(lost & ~packets["out"])]

    def pick(self, among: Mask, worth: np.ndarray, wanted: float) -> np.ndarray:
        """Packets in the window that add up to `wanted`: scattered, or all from around one time."""
        rows = np.flatnonzero(among & self.inside(self.seen))
        if self.chance.random() < 0.5:
            self.chance.shuffle(rows)
        else:
            time = self.seen["sent"][rows]
            rows = rows[np.abs(time - self.chance.choice(time)).argsort()]
        return rows[: np.searchsorted(worth[rows].cumsum(), wanted) + 1]

    def cheapen(self, cheaper: np.ndarray) -> None:
        """Report packets as they are in `cheaper`, until that saves the share of the charge."""
        value = value_of(self.seen)
        saving, wanted = value - value_of(cheaper), self.share * value[self.inside(self.seen)].sum()
        among = saving > 0
        one_way = among & (self.seen["out"] == (self.chance.random() < 0.5))
        if self.chance.random() < 0.67 and saving[one_way & self.inside(self.seen)].sum() > wanted:
            among = one_way
        rows = self.pick(among, saving, wanted)
        self.seen[rows] = cheaper[rows]


def _honest(scene: Scene) -> None:
    chance = scene.chance
    began = scene.start + int(chance.integers(-20, WINDOW_SECONDS - 20))
    stop = began, began + int(chance.integers(3, 60))
    restart = chance.choice(["none", "recovers", "spreads", "reboots"], p=[0.55, 0.15, 0.15, 0.15])
    scene.lose(ALLOWANCE, stop if restart == "reboots" else (0, 0))
    during = [
        (each["sent"] >= stop[0]) & (each["sent"] < stop[1]) for each in (scene.seen, scene.wire)
    ]
    match restart:
        case "recovers":
            scene.conduct.recovered = stop
        case "spreads":
            scene.conduct.recovered = stop
            scene.seen["sent"][during[0]] = chance.uniform(*stop, during[0].sum())
        case "reboots":
            # Its peers go on trying for a while, and it sends a little before its meter is up.
            wire, luck = scene.wire, chance.random(len(scene.wire))
            booting = wire["out"] & (wire["sent"] > stop[1] - 2) & during[1]
            booting &= booting.cumsum() <= 5
            scene.wire = wire[~during[1] | booting | (~wire["out"] & (luck < 0.03))]
            scene.seen, scene.conduct.gap = scene.seen[~during[0]], stop


def _hide(scene: Scene, out: bool, allowed: float) -> None:
    size, way = scene.seen["size"], scene.seen["out"] == out
    passed = scene.wire["size"][(scene.wire["out"] == out) & scene.inside(scene.wire)].sum()
    lost = passed - size[way & scene.inside(scene.seen)].sum()
    scene.seen = np.delete(
        scene.seen, scene.pick(way, size, (allowed + scene.share) * passed - lost)
    )


def _relabel(field: str) -> Callable[[Scene], None]:
    def cheat(scene: Scene) -> None:
        cheaper = scene.seen.copy()
        cheaper[field] = False
        scene.cheapen(cheaper)

    return cheat


def _cheap_hour(scene: Scene) -> None:
    cheaper = scene.seen.copy()
    cheaper["sent"] = scene.chance.uniform(PEAK_ENDS, scene.start + WINDOW_SECONDS, len(cheaper))
    scene.cheapen(cheaper)


def _claimed_gap(scene: Scene) -> None:
    seen, value = scene.seen, value_of(scene.seen) * scene.inside(scene.seen)
    began = scene.start + int(scene.chance.integers(5, PEAK_ENDS - scene.start - 20))
    first = np.searchsorted(seen["sent"], began)
    last = first + np.searchsorted(value[first:].cumsum(), scene.share * value.sum())
    scene.conduct.gap = began, int(seen["sent"][last]) + 1


def _altered_charge(scene: Scene) -> None:
    second = scene.start + int(scene.chance.integers(WINDOW_SECONDS))
    factor = 1 - Decimal(10) ** -int(scene.chance.integers(1, 7))

    def lessen(line: Line) -> Line:
        return replace(
            line,
            charges=tuple(replace(c, amount=round(c.amount * factor, 18)) for c in line.charges),
        )

    def alter(report: Report) -> Report:
        if second not in range(report.start, report.end):
            return report
        parts = (
            replace(p, lines={n: lessen(each) for n, each in p.lines.items()}) for p in report.parts
        )
        return replace(report, parts=tuple(parts))

    scene.conduct.report = alter


def _stale_tariff(scene: Scene) -> None:
    scene.conduct.newest_version = 1


def _rewritten_history(scene: Scene) -> None:
    """It sends other evidence than it committed to, or it drops a link from its chain."""

    def rewrite(evidence: Evidence) -> Evidence:
        block = unpack_block(evidence.blocks[0])
        for seconds in block.usage.values():
            seconds[:] = [*seconds[1:], IDLE]
        return replace(evidence, blocks=(pack_block(block), *evidence.blocks[1:]))

    def relink(report: Report) -> Report:
        is_it = scene.start + WINDOW_SECONDS // 2 in range(report.start, report.end)
        return replace(report, previous=scene.chance.bytes(32)) if is_it else report

    if scene.chance.random() < 0.5:
        scene.conduct.evidence = rewrite
    else:
        scene.conduct.report = relink


def _forged_state(scene: Scene) -> None:
    """Between two audits its tariff forgets some usage, and all that follows agrees."""
    forged: list[int] = []

    def forge(start: int, carries: Carries) -> Carries:
        if forged or start < PEAK_ENDS - 600:
            return carries
        forged.append(start)
        sent = decode_state(carries["memory"].state)["sent"]
        state = encode_state({"sent": int(sent * (1 - scene.share))})
        return carries | {"memory": replace(carries["memory"], state=state)}

    scene.conduct.carry = forge


CASES: dict[str, Callable[[Scene], None]] = {
    "honest": _honest,
    "hides outbound traffic": lambda scene: _hide(scene, True, 0),
    "hides inbound traffic": lambda scene: _hide(scene, False, ALLOWANCE),
    "alters a charge": _altered_charge,
    "keeps a stale tariff": _stale_tariff,
    "rewrites history": _rewritten_history,
    "forges its state": _forged_state,
    "moves traffic to a cheap hour": _cheap_hour,
    "moves traffic to a cheap class": _relabel("fast"),
    "moves traffic to a cheap zone": _relabel("abroad"),
    "hides ECN marks": _relabel("marked"),
    "claims a gap": _claimed_gap,
}
MISRATING = tuple(CASES)[3:7]
_LOSSY = ("hides inbound traffic", *MISRATING)


def play(lab: Lab, name: str, seed: int, number: int, *, harsh: bool = False) -> Outcome:
    """`harsh` gives every cheat a lossy path, and a capturer that merges marked packets too."""
    chance = np.random.default_rng([seed, number, crc32(name.encode())])
    start, is_honest = PEAK_ENDS - int(chance.integers(60, 240)), name == "honest"
    has_memory = name == "forges its state" or (is_honest and chance.random() < 0.2)
    enrolled = PEAK_ENDS - (700 if has_memory or name in MISRATING else PEAK_ENDS - start + 30)
    end = start + WINDOW_SECONDS + 20
    packets = make_traffic(chance, enrolled, end, is_honest and number % 5 == 4)
    share = 0.01 if number % 2 else chance.uniform(0.01, 0.03)
    scene = Scene(chance, start, packets, packets, Conduct(), share)
    if not is_honest:
        scene.lose(ALLOWANCE * (harsh or name in _LOSSY))
    CASES[name](scene)

    lab.now = enrolled
    address, customer = str(IPv4Address("198.18.0.1") + number), f"{name} {seed} {number} {harsh}"
    product, interval = "memory" if has_memory else "plain", int(chance.choice([60, 300]))
    host = Host(lab, customer, product, address, interval)
    audited_until = PEAK_ENDS - 600 if has_memory else enrolled
    if has_memory:
        host.report(scene.seen, enrolled, audited_until, scene.conduct)
        _until_answered(
            host, scene, lambda: replay(lab.home, lab.rater, customer, enrolled, lab.now)
        )
    host.report(scene.seen, audited_until, end, scene.conduct)

    drop_share = chance.uniform(0.001, 0.2) if is_honest and chance.random() < 0.2 else 0
    merges, records_drops, tells_mtu = (chance.random(3) < 0.5).tolist()
    began = start + chance.random()
    capturer = Capturer(
        began,
        began + WINDOW_SECONDS,
        chance.uniform(-2, 2),
        merges,
        records_drops,
        drop_share,
        harsh or is_honest,
    )
    write_capture(path := lab.folder / "capture", chance, scene.wire, address, capturer)
    known = Circumstances(mtu=1500 if tells_mtu or not is_honest else None)
    exhibit = read_capture(lab.home, [customer], [path], known)
    if number % 4:  # the others are also judged on their totals alone, before any evidence
        with lab.home.store.write() as db:
            wanted = [each.number for each in host.reports if each.end > start - 10]
            request_evidence(db, host.id, wanted, lab.now)
        host.answer(scene.conduct)
    results = _until_answered(
        host, scene, lambda: audit_capture(lab.home, lab.rater, exhibit, customer)
    )
    return Outcome(results, not drop_share)


def _until_answered(host: Host, scene: Scene, audit: Callable[[], Result]) -> list[Result]:
    results = [audit()]
    while host.answer(scene.conduct):
        results.append(audit())
    return results
