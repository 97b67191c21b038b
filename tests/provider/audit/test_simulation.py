"""A small run of the simulation that bench/audit.py runs in full."""

import pytest

from bench.audit import run_batch
from bench.audit_cases import CASES

SEED = 2027


def test_the_honest_are_never_accused():
    total = run_batch(SEED, False, ("honest", range(12)))
    assert total["accused"] == 0
    assert total["consistent"] >= 0.95 * total["sound"] > 0


@pytest.mark.parametrize(
    ("seed", "number"),
    [
        pytest.param(27, 1829, id="frames merged within the MTU"),
        pytest.param(28, 604, id="marks on lost acknowledgements"),
        pytest.param(30, 1256, id="an outage in a short comparison"),
        pytest.param(32, 1816, id="a gap's seconds cannot fix the offset"),
    ],
)
def test_rare_honest_cases_are_not_accused(seed, number):
    total = run_batch(seed, False, ("honest", range(number, number + 1)))
    assert (total["cases"], total["accused"]) == (1, 0)


@pytest.mark.parametrize("name", [name for name in CASES if name != "honest"])
def test_a_cheat_is_caught(name):
    """Odd-numbered cases cheat by exactly 1%."""
    assert run_batch(SEED, False, (name, range(1, 2)))["caught"] == 1
