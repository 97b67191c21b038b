"""What a difference in usage is worth: both sides priced alike, by the customer's own tariffs."""

from decimal import Decimal

import numpy as np

from ...protocol.contract import OTHER_ZONE
from ...protocol.evidence import Carries, Carry
from ...protocol.money import ZERO, total
from ...protocol.usage import IDLE, NOTHING, PART_SECONDS, SLOTS_PER_SECOND, Counts, Usage
from ...tariffs.rating import Rater
from .case import Case
from .claims import BYTES_IN, BYTES_OUT, CE_IN, PACKETS_IN, PACKETS_OUT, Floats, Mask
from .compare import TOLERANCE, Difference
from .overlay import Overlay

_COLUMNS = {False: [PACKETS_IN, BYTES_IN, CE_IN], True: [PACKETS_OUT, BYTES_OUT]}


class Pricer:
    """An estimate: it takes the customer for one host, and spreads each second over its slots."""

    def __init__(self, case: Case, overlay: Overlay, rater: Rater, state: Carries) -> None:
        self._overlay, self._claims = overlay, overlay.claims
        self._rater, self._state = rater, state
        self._pricings = case.pricings([grant for host in case.hosts for grant in host.grants])
        self._prices: dict[object, Decimal] = {}

    def charges(self) -> tuple[Decimal, Decimal]:
        """For the compared seconds as they were reported, and as they were captured."""
        overlay = self._overlay
        return self._amended(overlay.compared), self._price(overlay.captured, overlay.compared)

    def worth(self, each: Difference) -> Decimal:
        """What the charge would gain if that direction had been reported as captured."""
        mask = self._seconds_of(each)
        return self._amended(mask, each.outbound, each.kind == "moved") - self._amended(mask)

    def matters(self, each: Difference) -> bool:
        """Its direction must be worth the tolerance, and the difference itself half of that.

        A gap must be worth it twice over, in both directions together, so that a restart within a
        second passes.
        """
        if each.is_large:
            return True
        overlay, stretch = self._overlay, each.stretch
        charge = self._amended(overlay.compared)
        least = abs(charge) * Decimal(str(TOLERANCE))
        if each.kind == "gap":
            mask = self._seconds_of(each)
            both = (self._amended(mask, way) - self._amended(mask) for way in (False, True))
            return total(both) > 2 * least
        if self.worth(each) <= least:
            return False
        usage = overlay.reported.copy()
        cells = slice(None) if each.cell is None else slice(each.cell, each.cell + 1)
        for column in [CE_IN] if each.column == CE_IN else _COLUMNS[each.outbound]:
            where = cells, slice(stretch.start, stretch.end), column
            usage[where] += overlay.captured[where] * stretch.size / max(stretch.captured, 1)
        return 2 * (self._price(usage, overlay.compared) - charge) > least

    def _seconds_of(self, each: Difference) -> Mask:
        mask = self._overlay.compared.copy()
        mask[each.stretch.start : each.stretch.end] = True
        return mask & self._claims.gap & ~self._overlay.off if each.kind == "gap" else mask

    def _amended(self, mask: Mask, outbound: bool | None = None, is_moved: bool = False) -> Decimal:
        """The reported usage, with one direction replaced by the capture's unless that is None.

        For traffic that was only moved, the capture's is scaled so that loss is not priced.
        """
        if (key := (mask.tobytes(), outbound, is_moved)) not in self._prices:
            usage = self._overlay.reported.copy()
            if outbound is not None:
                captured, size = self._overlay.unmerged(), BYTES_OUT if outbound else BYTES_IN
                ours, theirs = (side[:, mask, size].sum() for side in (usage, captured))
                scale = ours / theirs if is_moved and theirs else 1
                usage[:, :, _COLUMNS[outbound]] = captured[:, :, _COLUMNS[outbound]] * scale
            self._prices[key] = self._price(usage, mask)
        return self._prices[key]

    def _price(self, usage: Floats, mask: Mask) -> Decimal:
        """The charge for usage by cell and second, of which only the masked seconds count."""
        if not len(seconds := np.flatnonzero(mask)):
            return ZERO
        first, last = int(seconds[0]), int(seconds[-1]) + 1
        running = np.rint((usage * mask[:, None])[:, first:last].cumsum(axis=1))
        whole = np.diff(running, axis=1, prepend=0).astype(np.int64)
        charges: list[Decimal] = []
        for product, pricing in self._pricings.items():
            cells = {z: whole[i] for i, (p, z) in enumerate(self._claims.cells) if p == product}
            carry = self._state.get(product, Carry())
            for at in range(0, last - first, PART_SECONDS):
                part = _seconds(
                    {zone: rows[at : at + PART_SECONDS] for zone, rows in cells.items()}
                )
                rated = self._rater.rate(pricing, self._claims.start + first + at, part, carry)
                charges.append(total(each for each in rated.charges if each is not None))
                carry = rated.carry
        return total(charges)


def _seconds(zones: dict[str, np.ndarray]) -> list[Usage]:
    named = {z: rows.tolist() for z, rows in zones.items() if z != OTHER_ZONE and rows.any()}
    usage = []
    for second, row in enumerate(np.sum(list(zones.values()), axis=0).tolist()):
        if (counts := Counts(*row)) == NOTHING:
            usage.append(IDLE)
            continue
        shares = {zone: Counts(*rows[second]) for zone, rows in named.items() if any(rows[second])}
        usage.append(Usage(counts, 0, _even(counts.bytes_in) + _even(counts.bytes_out), shares))
    return usage


def _even(size: int) -> tuple[int, ...]:
    each, rest = divmod(size, SLOTS_PER_SECOND)
    return (each + 1,) * rest + (each,) * (SLOTS_PER_SECOND - rest)
