"""Check values of Reichl and Stiller (2000), and of Hayel and Tuffin (2004)."""

from decimal import Decimal as D

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tollcast.protocol.usage import IDLE
from tollcast.tariffs.linker import TariffError

ROOT = {"price": 1, "declared": 100, "threshold_unit": "Mbit/s"}  # c(x) = √x
TENS = {**ROOT, "thresholds": [-30, -20, -10, 10, 20, 30]}
PAPER = {**ROOT, "thresholds": [-40, -20, 10, 18, 40, 60, 90], "point_value": 1}


def balances(tariff, deviations):
    found = []
    for deviation in deviations:
        tariff.settle_at(100 + deviation)
        found.append(tariff.state["points"]["red"] - tariff.state["points"]["green"])
    return found


def test_points_add_up_until_a_new_declaration_is_proposed(priced):
    tariff = priced("cumulus", **TENS, red_limit=5)
    assert balances(tariff, [12, 25, -14, 3, 10]) == [1, 3, 2, 2, 3]
    assert "proposal" not in tariff.state
    assert tariff.settle_at(122) == {"Declared rate": 10}
    assert [each["points"] for each in tariff.state["history"]] == [1, 2, -1, 0, 1, 2]
    assert tariff.state["points"] == {"red": 5, "green": 0, "limit": 5}
    assert tariff.state["proposal"] == {
        "reason": "5 red points, with a limit of 5",
        "terms": {"declared": D("109.667")},  # 100 + 58 / 6
    }


def test_a_proposal_stands_until_the_term_changes_which_resets_the_points(priced):
    tariff = priced("cumulus", **TENS, green_limit=3)
    assert balances(tariff, [-30, 0]) == [-3, -3]
    assert tariff.state["points"] == {"red": 0, "green": 3, "limit": 3}
    assert tariff.state["proposal"]["terms"] == {"declared": 85}
    tariff.set(price=2)
    assert balances(tariff, [0]) == [-3]
    tariff.set(declared=81)
    assert tariff.settle_at(91) == {"Declared rate": 18}
    assert (tariff.state["points"]["red"], "proposal" in tariff.state) == (1, False)


def test_points_expire_and_take_the_proposal_with_them(priced):
    tariff = priced("cumulus", **TENS, expiry=3)
    assert balances(tariff, [30, 20, 0]) == [3, 5, 5]
    assert "proposal" in tariff.state
    assert balances(tariff, [0, 0]) == [2, 0]
    assert "proposal" not in tariff.state


def test_the_longest_memory_fits_the_state(priced):
    assert balances(priced("cumulus", **TENS, expiry=120), [10] * 125)[-1] == 120


def test_the_extra_fee_clears_red_points(priced):
    tariff = priced("cumulus", **TENS, remedy="fee", red_limit=2)
    lines = tariff.settle_at(121)
    assert round(11 - sum(lines.values()), 6) == D("-3.582576")  # Ψ(100, 21)
    assert (tariff.state["points"]["red"], "proposal" in tariff.state) == (0, False)
    tariff.settle_at(110)
    assert tariff.settle_at(115)["Extra fee"] == 5  # √(10 + 15)


def test_there_is_no_extra_fee_without_a_net_excess(priced):
    tariff = priced("cumulus", **ROOT, thresholds=[1], remedy="fee", red_limit=1)
    tariff.settle_at(50)
    assert tariff.settle_at(101)["Extra fee"] == 0


def test_thresholds_may_be_shares_and_part_of_a_period_counts_for_less(priced):
    tariff = priced("cumulus", price=1, declared=100, thresholds=["0.1", "0.2", "0.4"], red_limit=2)
    assert tariff.settle_at(140, fraction="0.5") == {"Declared rate": 5}
    assert tariff.state["points"]["red"] == 2
    assert tariff.state["proposal"]["terms"] == {"declared": 140}


def test_rates_given_as_shares_are_refused(priced):
    with pytest.raises(TariffError, match="set threshold_unit"):
        priced("cumulus", thresholds=[-20, 20]).settle()


def saving(priced, name, values, deviation):
    """What declaring `declared` saves over declaring the rate that was used."""
    rate = D(values["declared"]) + deviation
    honest = priced(name, **{**values, "declared": rate}).settle_at(rate)
    return sum(honest.values()) - sum(priced(name, **values).settle_at(rate).values())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("cumulus", ["-0.055728", "0.246951", "0.811388"]),
        ("cumulus-total-penalty", ["-0.055728", "-1.989117", "-11.436060"]),
    ],
)
def test_what_misdeclaring_saves(priced, name, expected):
    assert [str(round(saving(priced, name, PAPER, d), 6)) for d in (-20, 5, 150)] == expected


def test_total_penalty_lines(priced):
    lines = priced("cumulus-total-penalty", **PAPER).settle_at(125, fraction="0.5")
    assert lines == {"Declared rate": 5, "Excess rate": D("2.5"), "Red points": 1}


@pytest.mark.parametrize(
    ("green", "verdict"),
    [([-40, -20], "yes"), (["-36.01", "-19.01"], "yes"), ([-36, -20], "no"), ([-40, -19], "no")],
)
def test_total_penalty_says_whether_its_condition_holds(priced, green, verdict):
    view = priced("cumulus-total-penalty", **{**PAPER, "thresholds": green}).view(IDLE)
    assert view["facts"][0]["value"] == verdict


def hundredths(low, high):
    return st.integers(int(low * 100), int(high * 100)).map(lambda n: D(n) / 100)


@st.composite
def truthful_designs(draw):
    """Green threshold i lies below (√x − iγ/λ)² − x, which is Theorem 8's condition."""
    x, price, value = draw(hundredths(25, 900)), draw(hundredths(1, 5)), draw(hundredths(0.01, 1))
    limits = [(x.sqrt() - i * value / price) ** 2 - x for i in range(1, draw(st.integers(1, 4)))]
    green = sorted({round(limit - draw(hundredths(0.01, 1)), 2) for limit in limits})
    red = sorted(draw(st.sets(hundredths(0.02, 500), min_size=1, max_size=4)))
    values = {"declared": x, "price": price, "point_value": value, "thresholds": green + red}
    return {**ROOT, **values}


@given(truthful_designs(), st.data())
def test_total_penalty_rewards_no_lie_where_its_condition_holds(priced, design, data):
    anywhere = hundredths(1 - design["declared"], 1000).filter(bool)
    for deviation in (data.draw(anywhere), *design["thresholds"]):  # a refund is best at its edge
        assert saving(priced, "cumulus-total-penalty", design, deviation) < 0


@given(truthful_designs(), hundredths(0.01, 0.99))
def test_plain_cumulus_rewards_a_small_lie_under_the_same_designs(priced, design, share):
    first_red = min(each for each in design["thresholds"] if each > 0)
    assert saving(priced, "cumulus", design, first_red * share) > 0


def test_total_penalty_rewards_a_lie_where_its_condition_fails(priced):
    design = {**PAPER, "thresholds": [-10]}
    saved = saving(priced, "cumulus-total-penalty", design, -10)
    assert round(saved, 6) == D("0.486833")  # √90 − 9
