import hashlib
import hmac
import math

import pytest

from tests.support.audits import configure
from tests.support.world import START
from tollcast.protocol.errors import TollcastError
from tollcast.provider.audit import records, sampling
from tollcast.provider.audit.planner import plan
from tollcast.provider.audit.tap import capture_path, make_room

DAY = 86400


@pytest.fixture
def customers(world):
    world.publish("home", "packet-count-linear")
    for name in ("alice", "bob"):
        world.add_host(name, start=name == "alice")
    world.run(60, step=10)


def draw(world, start, leave_out=None):
    config = world.home.config.audit
    chosen = sampling.draw(world.home, config, start)
    with world.home.store.write() as db:
        sampling.note_window(db, config, start, chosen)
        for name in set(chosen) - {leave_out}:
            records.open_audit(db, name, chosen[name], start, start + 300)
    return chosen


def test_the_rate_holds_and_silence_multiplies_it(world, customers):
    configure(world, "rate = 0.1\nboost = 5")
    draws = [
        sampling.draw(world.home, world.home.config.audit, START + 300 * n) for n in range(400)
    ]
    # Six standard deviations either side of 40 and of 200.
    assert 4 <= sum("alice" in each for each in draws) <= 76
    assert 140 <= sum("bob" in each for each in draws) <= 260
    assert {each.get("alice") for each in draws} == {None, "sampled"}


def test_an_added_customer_stays_for_its_windows(world, customers):
    configure(world, "rate = 0")
    sampling.add_customer(world.home, "alice", 2)
    assert [draw(world, START + 300 * n) for n in (1, 2, 3)] == [{"alice": "added"}] * 2 + [{}]


def test_anybody_with_the_revealed_key_can_draw_the_sample_again(world, customers):
    configure(world, "rate = 0.5\nboost = 1")
    starts = [START + 300 * n for n in range(1, 40)]
    drawn = {start: draw(world, start) for start in starts}
    before = sampling.check_day(world.home, START)
    assert (before["key"], before["windows"]) == (None, [])
    world.now += DAY
    after = sampling.check_day(world.home, START)
    key = bytes.fromhex(after["key"])
    assert (hashlib.sha256(key).hexdigest(), after["faults"]) == (before["commitment"], [])
    for start in starts:
        is_drawn = hmac.digest(key, f"{start} alice".encode(), "sha256")[0] < 128
        assert is_drawn == ("alice" in drawn[start])
    assert sampling.check_day(world.home, world.now)["commitment"] != before["commitment"]


def test_the_check_finds_a_customer_that_was_spared(world, customers):
    configure(world, "rate = 1")
    draw(world, START + 300, leave_out="bob")
    world.now += DAY
    [fault] = sampling.check_day(world.home, START)["faults"]
    assert (fault["customer"], fault["text"]) == ("bob", "was drawn, but not audited")


def test_a_new_window_length_waits_for_the_old_window_to_end(world, customers):
    configure(world, 'rate = 0\nwindow = "1h"')
    hour = START // 3600 * 3600
    draw(world, hour)
    with world.home.store.read() as db:
        drawn = [sampling.was_drawn(db, hour + at, hour + at + 300) for at in (-300, 3300, 3600)]
    assert drawn == [False, True, False]


def test_the_planner_agrees_with_arithmetic():
    outlook = plan(0.1, 3 * DAY, 0.5, 1, 0.95, monthly_gain=20)
    caught = 1 - 0.95**10
    assert outlook.caught == pytest.approx(caught)
    assert (1 - caught) * 20 == pytest.approx(caught * float(outlook.penalty))
    assert outlook.median_days == pytest.approx(3 * math.log(0.5) / math.log(0.95))
    assert (1 - outlook.rate_for_target * 0.5) ** 10 == pytest.approx(0.05)
    assert (plan(0, 300, 1, 1, 0.95).penalty_factor, plan(1, 300, 1, 1, 0.95).caught) == (None, 1)


def test_room_is_made_oldest_first_and_open_audits_last(tmp_path):
    capture_path(tmp_path, 0).parent.mkdir()
    for start in (5, 10, 20, 30):
        capture_path(tmp_path, start).write_bytes(bytes(100))
    make_room(tmp_path, 250, in_use={5})
    assert {path.stem for path in (tmp_path / "captures").iterdir()} == {"5", "30"}


@pytest.mark.parametrize(
    "setting", ["rate = 2", 'window = "1s"', 'max_disk = "1 kB"', 'keep = "soon"']
)
def test_a_bad_setting_is_named(world, setting):
    with pytest.raises(TollcastError, match=f"audit.{setting.split()[0]}"):
        configure(world, setting)
