import random
from decimal import Decimal

import pytest

from tests.support.services import Services
from tests.support.tariffs import bundle_of
from tests.support.world import START, steady
from tollcast.agent import subscriber
from tollcast.provider import publishing
from tollcast.tariffs.settlement import staged_tenures, tenures

JANUARY, FEBRUARY = 1_798_761_600, 1_801_440_000
LEFT = FEBRUARY - START  # the seconds from enrolment to the period's end
FRACTION = Decimal(LEFT) / (FEBRUARY - JANUARY)


def forecast_of(host, seconds=40, step=1):
    Services(host).run(seconds, step)
    return host.status()["forecast"]


def near(expected):
    return pytest.approx(Decimal(expected), rel=Decimal("1e-9"))


def test_steady_traffic_goes_on_to_the_periods_end(world):
    world.publish("home", "packet-count-linear", price_out="0.001")
    host = world.add_host("alice", steady(packets_out=10))
    assert host.status()["forecast"] is None
    forecast = forecast_of(host)
    assert Decimal(forecast["total"]) == Decimal("0.01") * LEFT
    assert (forecast["bytes"], forecast["firm"]) == (1000 * LEFT, False)


def test_the_time_to_come_is_priced_by_the_prices_to_come(world):
    world.publish("home", "packet-count-linear", price_out="0.001")
    host = world.add_host("alice", steady(packets_out=10))
    world.run(100)
    world.adjust("home", at=START + 110, price_out="0.003")
    world.adjust("home", at=START + 86400, price_out="0.002")
    expected = 110 * 1 + (86400 - 110) * 3 + (LEFT - 86400) * 2
    assert Decimal(forecast_of(host)["total"]) == near(Decimal(expected) / 100)


def test_fees_and_gaps_count_towards_the_budget_and_the_forecast(world):
    world.publish("home", "flat", fee=31)
    host = world.add_host("alice", options={"fallback_rate": Decimal("0.5")})
    world.run(20)
    host.stop()
    world.run(100)
    host.reboot()
    host.start()
    forecast = forecast_of(host)
    assert [Decimal(line["amount"]) for line in forecast["lines"]] == [near(31 * FRACTION)]
    assert Decimal(forecast["total"]) == near(31 * FRACTION + 50)
    assert Decimal(host.status()["so_far"]["total"]) == near(31 * FRACTION + 50)


def test_settle_sees_the_peaks_of_the_traffic_to_come(world):
    code = """
        def get_charge(usage, params, state):
            return 0

        def settle(period, params, state):
            return {"Peak": max(period.samples_out[-50:]), "Volume": period.bytes_out // 500}
    """
    world.publish("home", bundle_of(code))
    busy, quiet = steady(packets_out=9), steady(packets_out=1)
    host = world.add_host(
        "alice", lambda t: (quiet if t // 300 % 2 else busy)(t), report_seconds=300
    )
    world.run(1200, step=300)
    host.agent.commit(host.meter)
    lines = {line["name"]: int(line["amount"]) for line in forecast_of(host, 2)["lines"]}
    assert lines == {"Peak": 900 * 300, "Volume": LEFT}


def test_cumulus_shows_the_points_that_the_period_is_heading_for(world):
    world.publish("home", "cumulus", red_limit=5)
    terms = {"declared": "1", "thresholds": "-0.5,0.5,1,9"}
    host = world.add_host("alice", steady(packets_in=375, size=1000), terms=terms)  # 3 Mbit/s
    assert forecast_of(host)["points"]["home"] == {
        "billed": {"red": 0, "green": 0, "limit": 5},
        "expected": {"red": 2, "green": 0, "limit": 5},
    }


@pytest.mark.parametrize(
    ("body", "problem"), [("while True: pass", "time limit"), ("return 1 / 0", "ZeroDivision")]
)
def test_a_settle_that_fails_harms_nothing(world, body, problem):
    code = f"""
        def get_charge(usage, params, state):
            return 1

        def settle(period, params, state):
            if period.charge == {LEFT}:  # which no trial at publishing comes to
                {body}
            return {{}}
    """
    world.publish("home", bundle_of(code))
    host = world.add_host("alice")
    world.run(20)
    forecast = forecast_of(host, 2)
    assert problem in forecast["problems"][0]
    assert Decimal(forecast["total"]) == LEFT
    assert (host.status()["period"]["charge"], host.status()["products"][0]["problem"]) == (
        "22",
        None,
    )


def test_a_month_is_not_read_again_every_few_seconds(world):
    world.publish("home", "packet-count-linear")
    host = world.add_host("alice", steady(packets_out=1), report_seconds=300)
    world.run(3600, step=300)
    services = Services(host)
    services.run(2)
    first = host.status()["forecast"]["time"]
    services.run(280, step=10)
    assert host.status()["forecast"]["time"] == first


def test_a_fee_covers_the_time_before_an_adjustment_that_was_set_aside(world):
    world.publish("home", "flat", fee=10)
    host = world.add_host("alice")
    world.run(600, step=60)
    world.adjust("home", fee=31)
    world.run(1200, step=20)
    assert host.agent.subscriber.pricing("home").at(START).announcement is None
    assert Decimal(forecast_of(host, 2)["total"]) == near(31 * FRACTION)


def test_a_period_read_in_stages_has_the_tenures_of_its_whole_schedule(world, monkeypatch):
    monkeypatch.setattr(subscriber, "_VERSIONS_PER_STAGE", 3)
    chance = random.Random(1)
    world.publish("home", "flat", fee=1)
    host = world.add_host("alice", caps={"fee": Decimal(80)}, options={"notice_seconds": 15})
    for _ in range(40):
        at, fee = world.now + chance.choice([1, 1, 12, 45]), chance.randrange(100)
        if chance.random() < 0.3:
            change = world.publish("home", "flat", at, fee=fee)
        else:
            change = world.adjust("home", at, fee=fee)
        if at > world.now + 1 and chance.random() < 0.3:
            publishing.withdraw(world.home, "home", change.version)
        world.run(10, step=5)
    known, period = host.agent.subscriber, host.agent.contract.period_at(world.now)
    stages, contracts = list(known.stages("home", period.start)), known.account.contracts
    known.recall_from(0)
    whole = tenures(known.pricing("home"), contracts, period)
    assert staged_tenures(stages, contracts, period) == whole
    assert len(whole) > 3
    assert max(len(pricing.changes) for pricing, _ in stages) < 12
