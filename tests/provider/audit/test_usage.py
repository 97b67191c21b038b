"""Real agents, compared with captures of the traffic that they were given or were not."""

import random
from decimal import Decimal

import pytest

from tests.support.audits import audit, capture, configure, kinds, with_evidence
from tests.support.world import START, steady
from tollcast.protocol.errors import TollcastError

ADDRESS = "198.18.0.10"
TRAFFIC = steady(packets_in=40, packets_out=20, size=500)


@pytest.fixture
def join(world):
    world.publish("home", "packet-count-linear", price_in="0.001", price_out="0.002")

    def join(traffic=TRAFFIC, addresses=(ADDRESS,), **options):
        return world.add_host("alice", traffic, addresses=addresses, **options)

    return join


def run(world, seconds):
    world.run(seconds, step=5)


def tapped(world, traffic=TRAFFIC, **options):
    return capture(world, traffic, START + 13, START + 57, **options)


def found_after_gap(world, host, traffic, at, seconds):
    """The kinds of finding in 200 s of capture, during which the agent stopped for a while."""
    host.recovers = False
    run(world, at)
    host.stop()
    run(world, seconds)
    host.start()
    run(world, 226 - at - seconds)
    path = capture(world, traffic, START + 10, START + 210)
    return kinds(with_evidence(world, lambda: audit(world, path)).findings)


def uneven(second):
    chance = random.Random(second)
    return steady(chance.randrange(1, 60), chance.randrange(1, 60), size=500)(second)


def test_totals_decide_until_the_evidence_has_come(world, join):
    host = join()
    run(world, 70)
    path = tapped(world, offset=1.7)
    first = audit(world, path)
    assert (first.verdict, kinds(first.pending), first.replay.verified) == (
        "consistent",
        ["evidence"],
        0,
    )
    assert "rests on the totals" in first.summary
    host.converse()
    second = audit(world, path)
    assert (second.verdict, second.pending) == ("consistent", [])
    assert second.replay.verified == second.replay.reports == 6
    assert second.comparison.reported["packets_out"] == 20 * second.comparison.seconds


def test_hidden_traffic_is_found_dated_and_priced(world, join):
    join(lambda t: steady(40, 5, size=500)(t) if START + 30 <= t < START + 40 else TRAFFIC(t))
    run(world, 70)
    path = tapped(world)
    result = with_evidence(world, lambda: audit(world, path))
    [finding] = result.findings
    assert result.verdict == "under-reported"
    assert finding.start <= START + 31 < START + 39 <= finding.end
    assert 9 * 15 * 500 - 20 * 500 <= finding.bytes <= 10 * 15 * 500
    assert Decimal(result.money) == 10 * 15 * Decimal("0.002")


@pytest.mark.parametrize(
    ("allowance", "verdict"), [("0.2", "consistent"), ("0.02", "under-reported")]
)
def test_the_contract_says_how_much_may_go_missing_inbound(world, join, allowance, verdict):
    join(steady(34, 20, size=500), options={"loss_allowance": Decimal(allowance)})
    run(world, 70)
    path = tapped(world)
    assert with_evidence(world, lambda: audit(world, path)).verdict == verdict


def test_the_allowance_is_a_share_of_what_was_sent_and_not_of_what_was_captured(world, join):
    def traffic(usual, in_outage):
        return lambda t: steady(in_outage if 35 <= t - START < 46 else usual, 20, size=500)(t)

    join(traffic(200, 0), options={"loss_allowance": Decimal("0.2")})  # 11 s of 60 are lost
    run(world, 80)
    path = capture(world, traffic(40, 200), START + 10, START + 70, dropped=49 * 160)
    result = with_evidence(world, lambda: audit(world, path))
    assert (result.verdict, kinds(result.doubts)) == ("inconclusive", ["drops"])


@pytest.mark.parametrize("size", [1400, 200], ids=["past the MTU", "within it"])
def test_lost_acknowledgements_are_no_finding_where_merging_hides_their_number(world, join, size):
    def arrived(second):
        acknowledgements = steady(0 if 35 <= second - START < 50 else 20, size=52)
        return steady(40, 20, size=size)(second) + acknowledgements(second)

    def passed(second):
        merged = steady(10, size=4 * size - 3 * 52)
        bulk = merged if 60 <= second - START < 65 else steady(40, size=size)
        return bulk(second) + steady(0, 20, size=size)(second) + steady(20, size=52)(second)

    join(arrived, options={"loss_allowance": Decimal("0.2")})
    run(world, 90)
    path = capture(world, passed, START + 10, START + 80)
    assert with_evidence(world, lambda: audit(world, path)).findings == []


def test_marks_on_lost_acknowledgements_are_no_finding_either(world):
    def bulk(second):
        return steady(random.Random(second).randrange(5, 60), 20, size=1400)(second)

    def arrived(second):
        return bulk(second) + steady(0 if 35 <= second - START < 50 else 20, size=28, ce=8)(second)

    def passed(second):
        merged = steady(0, 1, size=5444)(second) if second == START + 60 else []
        return bulk(second) + merged + steady(20, size=28, ce=8)(second)

    world.publish("home", "ecn-marks")
    options = {"loss_allowance": Decimal("0.2")}
    world.add_host("alice", arrived, addresses=(ADDRESS,), options=options)
    run(world, 90)
    path = capture(world, passed, START + 10, START + 80)
    assert with_evidence(world, lambda: audit(world, path)).findings == []


def test_acknowledgements_cannot_change_class_beyond_the_allowance(world, join):
    def traffic(dear):
        flows = steady(dear, size=52, dscp=46), steady(20 - dear, size=52), steady(10, size=5444)
        return lambda second: [sample for flow in (*flows, TRAFFIC) for sample in flow(second)]

    world.publish("fast", "packet-count-linear", price_in="0.01")
    join(lambda t: traffic(12)(t) + steady(30, size=52)(t), products={"home": (), "fast": (46,)})
    run(world, 70)
    path = tapped(world, traffic(20))
    assert kinds(with_evidence(world, lambda: audit(world, path)).findings) == ["moved"]


@pytest.mark.parametrize(("packets", "found"), [(40, []), (150, ["gap"])])
def test_a_gap_of_one_second_is_a_finding_only_if_it_is_dear(world, join, packets, found):
    """Of the 200 seconds' charge, 40 packets are 0.5%."""

    def traffic(second):
        return steady(packets if second == START + 100 else 40, size=500)(second)

    host = join(traffic)
    assert found_after_gap(world, host, traffic, 100, 1) == found


def test_a_brief_gap_is_priced_in_both_directions_though_only_one_proves_it(world):
    def traffic(second):
        if second == START + 100:
            return steady(9, 15)(second)  # 0.09 and 0.015, of about 11 in all
        return steady(0, 0 if second % 10 == 5 else 60)(second)

    world.publish("home", "packet-count-linear", price_in="0.01", price_out="0.001")
    host = world.add_host("alice", traffic, addresses=(ADDRESS,))
    assert found_after_gap(world, host, traffic, 100, 1) == ["gap"]


def test_an_outage_in_the_only_report_that_can_be_compared_is_no_excess(world, join):
    join(steady(40, 40, size=1400))
    run(world, 70)

    def passed(second):
        return steady(40, 0 if 23 <= second - START < 27 else 40, size=1400)(second)

    assert audit(world, capture(world, passed, START + 14, START + 36)).findings == []


def test_a_capture_shows_an_excess_only_if_it_is_known_to_be_whole(world, join):
    join()
    run(world, 70)
    half = steady(20, 10, size=500)
    untold = tapped(world, half, dropped=None)
    assert kinds(with_evidence(world, lambda: audit(world, untold)).doubts) == ["drops"] * 2
    told = audit(world, untold, dropped=0)
    assert (told.verdict, Decimal(told.money) < 0) == ("over-reported", True)
    assert audit(world, tapped(world, half, dropped=1320)).verdict == "inconclusive"
    # What a lossy capture does hold still counts.
    assert (
        audit(world, tapped(world, steady(20, 30, size=500), dropped=9)).verdict == "under-reported"
    )


def test_captures_that_support_no_finding_say_why(world, join):
    join()
    run(world, 70)
    one_way = tapped(world, steady(packets_in=40, size=500))
    assert kinds(with_evidence(world, lambda: audit(world, one_way)).doubts) == ["one-direction"]
    assert "absent" in kinds(audit(world, tapped(world, address="198.18.0.99")).doubts)
    assert kinds(audit(world, capture(world, TRAFFIC, START + 30, START + 32)).doubts) == [
        "overlap"
    ]
    assert kinds(audit(world, capture(world, TRAFFIC, START - 90, START - 50)).doubts) == ["absent"]
    rotated = [capture(world, TRAFFIC, START + a, START + a + 12) for a in (13, 45)]
    assert audit(world, *rotated).verdict == "consistent"  # the file between them is missing
    far_apart = [rotated[0], capture(world, TRAFFIC, START + 300_000, START + 300_012)]
    with pytest.raises(TollcastError, match="--from and --to"):
        audit(world, *far_apart)
    assert audit(world, *far_apart, end=START + 60).verdict == "consistent"


def test_a_wrong_clock_at_the_capturer_accuses_nobody(world, join):
    join(uneven)
    run(world, 150)
    path = capture(world, uneven, START + 10, START + 120, offset=17)
    result = with_evidence(world, lambda: audit(world, path))
    assert result.verdict == "inconclusive"
    assert "--shift -17" in result.summary
    assert with_evidence(world, lambda: audit(world, path, shift=-17)).verdict == "consistent"


@pytest.mark.parametrize(
    ("recovers", "meanwhile", "verdict", "kind"),
    [
        (True, TRAFFIC, "consistent", "recovered"),
        (False, steady(), "consistent", None),
        (False, TRAFFIC, "under-reported", "gap"),
        (False, steady(packets_in=40, size=500), "inconclusive", "silent-gap"),
        (False, lambda t: steady(40, t % 3 == 0, size=500)(t), "under-reported", "gap"),
    ],
)
def test_traffic_while_the_agent_was_stopped(world, join, recovers, meanwhile, verdict, kind):
    def traffic(second):
        return (meanwhile if START + 25 <= second < START + 40 else TRAFFIC)(second)

    host = join(traffic)
    host.recovers = recovers
    run(world, 25)
    host.stop()
    run(world, 15)
    host.start()
    run(world, 35)
    path = tapped(world, traffic)
    result = with_evidence(world, lambda: audit(world, path))
    assert result.verdict == verdict
    assert set(kinds(result.findings + result.doubts + result.notes)) == {kind} - {None}


def test_what_came_while_a_host_was_off_does_not_make_its_boot_a_finding(world, join):
    def traffic(second):
        if 50 <= second - START < 150:  # it sends in the last three of these seconds
            return steady(10, int(second - START >= 147), size=1400)(second)
        return steady(400, 20, size=1400)(second)

    host = join(traffic)
    assert found_after_gap(world, host, traffic, 50, 100) == []


def test_a_host_answers_for_its_traffic_from_its_enrolment(world, join):
    host = join(start=False)
    run(world, 30)
    host.recovers = False
    host.start()
    run(world, 40)
    assert kinds(audit(world, tapped(world)).findings) == ["gap", "gap"]
    installation = capture(world, TRAFFIC, START - 10, START + 57)
    assert audit(world, installation).verdict == "consistent"


def test_silence_is_awaited_then_doubted_then_a_finding(world, join):
    host = join()
    run(world, 40)
    host.kill()
    run(world, 18)
    path = tapped(world)
    assert (audit(world, path).verdict, kinds(audit(world, path).pending)[-1]) == (
        "consistent",
        "reports",
    )
    world.now += 60
    assert kinds(audit(world, path).doubts) == ["unreported"]
    world.now += 86400
    assert audit(world, path).verdict == "under-reported"


def test_several_hosts_are_added_up_and_one_that_is_late_is_waited_for(world, join):
    join(steady(30, 15, size=500))
    late = join(steady(10, 5, size=500))
    run(world, 5)
    late.online = False
    run(world, 65)
    path = tapped(world)
    assert kinds(audit(world, path).doubts) == ["unreported"]
    late.online = True
    late.converse()
    assert with_evidence(world, lambda: audit(world, path)).verdict == "consistent"


def test_without_an_address_only_the_dated_sightings_count(world, join):
    host = join(addresses=())
    run(world, 40)
    host.address = "198.18.0.77"
    run(world, 40)

    def and_then_a_stranger(second):
        return (TRAFFIC if second < START + 42 else steady(400, 400))(second)

    path = capture(world, and_then_a_stranger, START + 5, START + 70)
    assert with_evidence(world, lambda: audit(world, path)).verdict == "consistent"
    more = capture(world, steady(40, 40, size=500), START + 5, START + 70, address="198.18.0.77")
    assert audit(world, more).verdict == "under-reported"


def test_customers_behind_one_address_are_not_blamed_for_each_other(world, join):
    join(addresses=())
    world.add_host("bob", TRAFFIC).address = ADDRESS
    run(world, 70)
    result = audit(world, tapped(world, steady(80, 40, size=500)))
    assert (result.verdict, "same address" in result.summary) == ("inconclusive", True)


@pytest.mark.parametrize(("cap", "verdict"), [(10**7, "consistent"), (1000, "under-reported")])
def test_traffic_to_the_providers_port_is_free_only_up_to_its_cap(world, join, cap, verdict):
    join(options={"own_bytes_per_day": cap})
    run(world, 70)
    tunnel = steady(packets_out=20, size=500, zone="tollcast")
    assert audit(world, tapped(world, lambda t: TRAFFIC(t) + tunnel(t))).verdict == verdict


def test_evidence_is_withheld_only_after_its_deadline(world, join):
    configure(world, 'evidence_deadline = "1m"')
    host = join()
    host.agent.outbox.evidence_for = lambda originals: []
    run(world, 70)
    path = tapped(world)
    audit(world, path)
    run(world, 50)
    assert audit(world, path).verdict == "consistent"
    run(world, 50)
    assert audit(world, path).verdict == "withheld"
