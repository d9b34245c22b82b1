from collections import Counter

import pytest

from torchsparse_hb.studies.running.pace import Paces


def test_a_solver_far_slower_than_its_forecast_does_not_swing_the_time_left():
    slowness, turns = {"built in": 1, "your own": 100}, ["built in", "your own"] * 10
    paces, done, elapsed = Paces(), Counter(), 0
    for turn, name in enumerate(turns, 1):
        done[name] += 1
        elapsed += slowness[name]
        paces.record(done, elapsed)
        if turn > 1:
            truth = sum(slowness[name] for name in turns[turn:])
            assert paces.seconds_for(Counter(turns[turn:])) == pytest.approx(truth)


def test_work_not_yet_met_goes_at_the_pace_of_the_rest():
    paces = Paces()
    assert paces.seconds_for({"a": 10, "b": 5}) == pytest.approx(15)
    paces.record({"a": 10, "b": 0}, 30)
    assert paces.seconds_for({"a": 0, "b": 5}) == pytest.approx(15)


def test_time_without_progress_counts_toward_the_next_work():
    paces = Paces()
    paces.record({"a": 0, "b": 0}, 6)
    paces.record({"a": 1, "b": 3}, 8)
    assert paces.seconds_for({"a": 1, "b": 3}) == pytest.approx(8)
