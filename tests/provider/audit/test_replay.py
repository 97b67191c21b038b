"""Real agents, honest or tampered with, whose evidence is rated again."""

import shutil
from decimal import Decimal

import pytest
from msgspec.structs import replace

from tests.support.audits import answer, configure, kinds, replayed, with_evidence
from tests.support.tariffs import bundle_of
from tests.support.world import START, steady
from tollcast.protocol.envelope import encode, stored
from tollcast.protocol.reports import Delivery, Report
from tollcast.provider.audit.auditor import replay
from tollcast.provider.billing.flags import list_flags
from tollcast.provider.schedule import open_sandbox
from tollcast.tariffs.rating import Rater
from tollcast.tariffs.state import encode_state

# Each second costs a cent more than the one before.
RISING = bundle_of(
    """
    def get_charge(usage, params, state):
        state["seconds"] = state.get("seconds", 0) + 1
        return params.price * state["seconds"]
    """,
    '[parameters.price]\ndefault = "0.01"',
)


@pytest.fixture
def host(world):
    configure(world, 'correction_grace = "20s"\nevidence_deadline = "10s"')
    world.publish("home", RISING)
    world.now += 10
    return world.add_host("alice", steady(10, 10))


def run(world, seconds):
    world.run(seconds, step=5)


def judged(world, start=0):
    return with_evidence(world, lambda: replayed(world, start))


def rate_with(host, change):
    rate = host.agent.rater.rate
    host.agent.rater.rate = lambda *arguments: change(rate(*arguments))


def scale_charges(host, factor):
    def scale(rated):
        rated.charges = [round(each * Decimal(factor), 18) for each in rated.charges]
        return rated

    rate_with(host, scale)


def test_a_period_is_replayed_from_its_start(world, host):
    run(world, 45)
    assert replayed(world).verdict == "inconclusive"
    answer(world)
    result = replayed(world)
    assert (result.verdict, result.replay.verified) == ("consistent", 4)
    assert Decimal(result.replay.replayed_charge) == Decimal("0.01") * sum(range(41))


@pytest.mark.parametrize(
    ("factor", "verdict"), [("0.999999999999", "consistent"), ("0.9", "miscalculated")]
)
def test_only_last_digits_are_forgiven(world, host, factor, verdict):
    scale_charges(host, factor)
    run(world, 45)
    result = judged(world)
    assert result.verdict == verdict
    assert result.money == (None if verdict == "consistent" else "0.82")


def test_seconds_left_unrated_that_the_tariff_can_rate(world, host):
    def unrate(rated):
        rated.charges = [None] * len(rated.charges)
        return rated

    rate_with(host, unrate)
    run(world, 45)
    result = judged(world)
    assert (kinds(result.findings), result.money) == (["unrated"], "8.2")


def test_a_host_that_heard_late_corrects_and_is_asked_for_its_evidence_afresh(world, host):
    run(world, 20)
    host.multicast_loss, catch_up = 1, host.uplink._catch_up

    async def deaf(receipt):
        pass

    host.uplink._catch_up = deaf
    world.adjust("home", price="0.02")
    run(world, 15)
    early = judged(world)
    assert (early.findings, kinds(early.pending)) == ([], ["correction"])
    host.uplink._catch_up = catch_up
    run(world, 45)
    assert replayed(world).findings == []
    late = judged(world)
    assert (late.verdict, late.pending) == ("consistent", [])


def test_a_host_that_was_told_and_never_corrects(world, host):
    run(world, 20)

    async def deaf(receipt):
        pass

    host.multicast_loss, host.uplink._catch_up = 1, deaf
    world.adjust("home", price="0.02")
    run(world, 60)
    result = judged(world)
    assert (result.verdict, kinds(result.findings)) == ("miscalculated", ["stale-tariff"])
    assert Decimal(result.money) > 0


def test_state_forged_between_two_audits_is_traced_from_the_last_one(world, host):
    run(world, 30)
    assert judged(world).verdict == "consistent"
    forged = []

    def forget_once(rated):
        if not forged:
            forged.append(rated.start)
            rated.carry = replace(rated.carry, state=encode_state({"seconds": 1}))
        return rated

    run(world, 20)
    rate_with(host, forget_once)
    run(world, 60)
    since = world.now - 20
    assert judged(world, since).findings == []  # those seconds agree among themselves
    answer(world)
    result = replayed(world, since)
    assert (result.verdict, "state" in kinds(result.findings)) == ("miscalculated", True)
    assert result.findings[0].start <= forged[0] < since
    assert result.replay.reports < 11  # not from the very beginning


def test_a_stateless_tariff_needs_no_older_evidence(world):
    world.publish("home", "packet-count-linear")
    world.add_host("alice", steady(10, 10))
    run(world, 65)
    assert judged(world, START + 40).replay.reports == 2


def test_a_second_report_under_one_number_is_rewritten_history(world, host):
    run(world, 45)
    report = stored(host.agent.ledger.reports(2, 2)[0], Report).body
    rival = host.agent.outbox.sign(replace(report, usage_hash=bytes(32)))
    world.collector.collect(encode(Delivery(bytes(16), [rival])), host.address)
    assert kinds(judged(world).findings) == ["rewritten"]


@pytest.mark.parametrize("traffic", [steady(10, 10), steady()], ids=["busy", "idle"])
def test_a_host_restored_from_a_backup_is_not_accused(world, traffic):
    configure(world, 'evidence_deadline = "10s"')
    world.publish("home", "packet-count-linear")
    host = world.add_host("alice", traffic)
    run(world, 20)
    host.stop()
    shutil.copytree(host.folder, world.folder / "backup")
    host.start()
    run(world, 30)
    host.stop()
    shutil.rmtree(host.folder)
    shutil.copytree(world.folder / "backup", host.folder)
    run(world, 10)
    host.reboot()
    host.start()
    run(world, 30)
    judged(world)
    run(world, 40)
    result = judged(world)
    assert (result.verdict, result.findings) == ("inconclusive", [])
    assert "restored" in kinds(result.doubts)
    # Nor by an audit that sees only the lost time, and not the report that owns up to it.
    with open_sandbox(world.home) as sandbox:
        early = replay(world.home, Rater(sandbox), "alice", START + 30, START + 40)
    assert (early.findings, kinds(early.doubts)[0], early.pending) == ([], "restored", [])
    (flag,), _ = list_flags(world.home, "alice", "restored", 0, 10)
    assert flag["detail"].endswith("reports 3 to 5")

    host.agent.outbox.evidence_for = lambda originals: []  # the excuse covers no later report
    run(world, 20)
    judged(world)
    run(world, 40)
    assert kinds(judged(world).findings) == ["withheld"]


def test_supplies_are_those_of_the_meter_that_the_report_names(world):
    configure(world, 'correction_grace = "10s"')
    world.publish("home", "ecn-marks")
    for name, meter in (("alice", "kernel"), ("bob", "counters")):
        host = world.add_host(name, steady(10, 10, ce=5), start=False)
        host.meter_name, host.supplies = meter, ("packets", "bytes")
        host.start()
    run(world, 45)
    assert kinds(judged(world).findings) == ["unrated"]
    honest = with_evidence(world, lambda: replayed(world, customer="bob"))
    assert (honest.findings, kinds(honest.doubts)) == ([], ["meter-lacks"])


def test_evidence_may_name_only_the_contracts_zones(world):
    world.publish("home", "packet-count-linear")
    host = world.add_host("alice", steady(10, 10))
    record = host.agent.books._append

    def invent_a_zone(block, *rest):
        block.usage["home"][:] = [
            replace(u, zones={"cheap": u.counts}) for u in block.usage["home"]
        ]
        record(block, *rest)

    host.agent.books._append = invent_a_zone
    run(world, 25)
    assert kinds(judged(world).findings) == ["evidence"]


def test_a_hole_in_the_chain_keeps_a_host_from_being_cleared(world, host):
    deliver, skipped = host.agent.outbox.next_delivery, 2
    host.agent.outbox.next_delivery = lambda: [
        data for data in deliver() if stored(data, Report).body.number != skipped
    ]
    run(world, 55)
    result = judged(world)
    assert (result.verdict, kinds(result.doubts)) == ("inconclusive", ["unreported"])
