"""Switching among tariffs by a timetable, or by how full the network is."""

from datetime import datetime
from pathlib import Path

from ...protocol.announcements import Announcement
from ...protocol.units import time_zone
from ...tariffs.bundle import catalogue_bundle, catalogue_names, find_bundle
from .config import DAYS, Choice, Switch
from .decision import Decision, changes_nothing

LEAD_SECONDS = 30  # a timetable's change is announced this early, and starts on the minute


def options(rule: Switch, folder: Path) -> list[tuple[Choice, Decision]]:
    """Each choice with its tariff. A folder is relative to the provider's."""

    def decision(choice: Choice) -> Decision:
        if choice.tariff in catalogue_names():
            bundle = catalogue_bundle(choice.tariff)
        else:
            bundle = find_bundle(str(folder / choice.tariff))
        values = bundle.manifest.complete({name: str(v) for name, v in choice.set.items()})
        return Decision(values, "", bundle)

    return [(choice, decision(choice)) for choice in rule.choice]


def decide(
    rule: Switch,
    choices: list[tuple[Choice, Decision]],
    present: Announcement | None,
    now: int,
    utilisation: float | None,
) -> Decision | None:
    """The first choice that holds shortly from now."""
    soon = now + LEAD_SECONDS
    local = datetime.fromtimestamp(soon, time_zone(rule.timezone))
    for choice, option in choices:
        if not _in_timetable(choice, local):
            continue
        reason = f"it is {local:%a %H:%M} in {rule.timezone}"
        if choice.above is not None:
            if utilisation is None:
                return None
            holding = changes_nothing(option, present)
            threshold = choice.until_below if holding and choice.until_below else choice.above
            if utilisation <= threshold:
                continue
        if utilisation is not None:
            reason += f", and utilisation is {utilisation:.0%}"
        return Decision(option.values, reason, option.bundle, max(now, soon - soon % 60))
    return None


def _in_timetable(choice: Choice, local: datetime) -> bool:
    """A span that runs past midnight belongs to the day on which it began."""
    (start, end), minute = choice.minutes, local.hour * 60 + local.minute
    overnight = end < start and minute < end
    inside = start <= minute < end if start < end else minute >= start or overnight
    return inside and (not choice.days or DAYS[local.weekday() - overnight] in choice.days)
