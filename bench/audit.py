"""How often the audit accuses the honest, and how often it catches each kind of cheat.

Each case is a new customer of a real provider. Its traffic is drawn packet by packet (about 60 to
600 a second; steady and on-off flows, two classes, two zones, ECN marks) and crosses a path with
queues. Its host signs reports for the real collector. A capturer whose clock is up to 2 s off
writes five minutes to a real pcap or pcapng file, which begins and ends inside reports, and in half
the cases holds merged frames. The real audit reads it, asks for evidence, and judges again as that
arrives.

Honest hosts lose up to 2% each way (at random, in bursts, in an outage, under congestion, mostly in
one class, or mostly small packets); 45% restart, 20% have flows of one packet size, and 20% of
their captures drop packets. They count as accused if any verdict accuses them, even one given
before the evidence came.

Half of the cheats cheat by exactly 1%, the rest by up to 3%. A cheat counts as caught only if the
last verdict is the right accusation. Cheats on usage have a loss-free path, but for hiding inbound
traffic, where loss uses up the allowance; `--harsh` gives them all up to 2% loss. As with the
daemon's tap, their audits know the link's MTU, and marked packets are not merged unless `--harsh`
is given.

The default size takes about ten minutes of processor time.
"""

import argparse
import os
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from tollcast.provider.audit.result import ACCUSATIONS

from .audit_cases import CASES, MISRATING, Outcome, play
from .audit_lab import open_lab

_BATCH = 50


def score(name: str, outcome: Outcome) -> Counter[str]:
    verdicts = [each.verdict for each in outcome.results]
    if name != "honest":
        right = "miscalculated" if name in MISRATING else "under-reported"
        return Counter(
            cases=1, caught=verdicts[-1] == right, inconclusive=verdicts[-1] == "inconclusive"
        )
    return Counter(
        cases=1,
        accused=any(each in ACCUSATIONS for each in verdicts),
        sound=outcome.is_sound,
        consistent=outcome.is_sound and verdicts[-1] == "consistent",
    )


def run_batch(seed: int, harsh: bool, batch: tuple[str, range]) -> Counter[str]:
    name, total = batch[0], Counter[str]()
    with tempfile.TemporaryDirectory() as folder, open_lab(Path(folder)) as lab:
        for number in batch[1]:
            outcome = play(lab, name, seed, number, harsh=harsh)
            total += (scored := score(name, outcome))
            if scored["accused"] or not (
                scored["caught"] or scored["consistent"] or not outcome.is_sound
            ):
                last = next((r for r in outcome.results if r.findings), outcome.results[-1])
                print(f"{name} {number}: {last.verdict}. {last.summary}", file=sys.stderr)
    return total


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--honest", type=int, default=1000, help="how many honest cases")
    parser.add_argument("--cheats", type=int, default=100, help="how many of each kind")
    parser.add_argument("--only", default="", help="only the kinds whose name holds this")
    parser.add_argument(
        "--harsh", action="store_true", help="give every cheat loss and merged marks"
    )
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    given = parser.parse_args()
    sizes = {n: given.honest if n == "honest" else given.cheats for n in CASES if given.only in n}
    batches = [
        (n, range(at, min(at + _BATCH, size)))
        for n, size in sizes.items()
        for at in range(0, size, _BATCH)
    ]
    totals = {name: Counter[str]() for name, size in sizes.items() if size}
    with ProcessPoolExecutor(given.jobs) as pool:
        for (name, _), total in zip(
            batches, pool.map(partial(run_batch, given.seed, given.harsh), batches), strict=True
        ):
            totals[name] += total
    print(f"| Customer (seed {given.seed}) | Cases | Result |\n|---|--:|---|")
    for name, total in totals.items():
        result = f"{total['caught']} caught, {total['inconclusive']} inconclusive"
        if name == "honest":
            share = total["consistent"] / max(total["sound"], 1)
            result = (
                f"{total['accused']} accused; {total['consistent']} of the {total['sound']} with "
                f"a sound capture consistent ({share:.1%})"
            )
        print(f"| {name} | {total['cases']:,} | {result} |")


if __name__ == "__main__":
    main()
