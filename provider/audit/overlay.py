"""Reports and capture laid over each other, second by second, at the offset that fits best."""

from decimal import Decimal

import numpy as np

from ...protocol.money import plain
from ...protocol.usage import Counts
from .align import align, by_second, comparable
from .claims import BYTES_IN, BYTES_OUT, PACKETS_IN, PACKETS_OUT, Claims, Floats, runs_of
from .result import Comparison, Timeline
from .view import View

MAX_STEPS = 300  # in the timeline


class Overlay:
    def __init__(self, claims: Claims, view: View, offset_limit: int) -> None:
        self.claims, self.view = claims, view
        self.offsets = align(claims, view, offset_limit)
        self.offset = self.offsets[0]
        self.compared = comparable(claims, view, self.offset)
        self.reported = claims.spread
        self.captured = np.array(
            [by_second(view, claims.seconds, self.offset, c) for c in range(len(claims.cells))]
        )
        self.off = claims.maybe_off(self.captured[:, :, PACKETS_OUT].sum(axis=0) == 0)

    def totals(self, side: Floats) -> Floats:
        """The five counts, over all cells and the seconds that are compared."""
        return side[:, self.compared].sum(axis=(0, 1))

    def has_no_jumbo_frames(self) -> bool:
        """Whether the host counts nearly as many packets as the MTU makes of merged frames."""
        edges = np.arange(self.claims.seconds + 1) + self.offset
        as_captured = np.diff(self.view.lower(None, (False,) * 5).before(edges), axis=0)
        frames, split, reported = (
            self.totals(side)[[PACKETS_IN, PACKETS_OUT]]
            for side in (as_captured[None], self.captured, self.reported)
        )
        return bool(((split > 1.5 * frames) & (reported - frames > 0.85 * (split - frames))).any())

    def unmerged(self) -> Floats:
        """For pricing: the captured payload, in packets as small as the reports say they were."""
        if not self.view.is_merged:
            return self.captured
        result, header = self.captured.copy(), self.view.header_bytes
        for cell, seconds in enumerate(result):
            ours, theirs = (
                side[cell, self.compared].sum(axis=0) for side in (self.reported, result)
            )
            for packets, size in ((PACKETS_IN, BYTES_IN), (PACKETS_OUT, BYTES_OUT)):
                payloads = [side[size] - header * side[packets] for side in (ours, theirs)]
                if min(payloads) > 0 and theirs[packets]:
                    missed = min(payloads[1] / payloads[0], 1.1)  # beyond that, sizes say little
                    factor = max(ours[packets] / theirs[packets] * missed, 1)
                    seconds[:, size] += seconds[:, packets] * (factor - 1) * header
                    seconds[:, packets] *= factor
        return result

    def comparison(self, reported_charge: Decimal, captured_charge: Decimal) -> Comparison:
        def named(side: Floats, charge: Decimal) -> dict[str, object]:
            counts = map(round, self.totals(side).tolist())
            return dict(zip(Counts.__struct_fields__, counts, strict=True), charge=plain(charge))

        sides = named(self.reported, reported_charge), named(self.captured, captured_charge)
        return Comparison(int(self.compared.sum()), self.offset, *sides, self._timeline())

    def _timeline(self) -> Timeline:
        runs = runs_of(self.compared)
        first, last = runs[0][0], runs[-1][1]
        step = -(-(last - first) // MAX_STEPS)
        starts, mask = np.arange(0, last - first, step), self.compared[first:last]
        seconds = np.add.reduceat(mask.astype(int), starts).tolist()

        def series(side: Floats, column: int) -> list[int | None]:
            sums = np.add.reduceat(side[:, first:last, column].sum(axis=0) * mask, starts).tolist()
            return [round(size / n) if n else None for size, n in zip(sums, seconds, strict=True)]

        rates = (
            series(s, c) for c in (BYTES_IN, BYTES_OUT) for s in (self.reported, self.captured)
        )
        return Timeline(self.claims.start + first, step, *rates)
