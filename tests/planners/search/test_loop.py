"""The loop, on searches whose moves do nothing but report."""

import itertools

import pytest

import decpomdp_envs as dp
from planners.objectives.expected_return import ExactReturn
from planners.runtime.clock import Clock
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.search import loop
from planners.search.moves import Job, Move, Report, Search, result_of


class Listed(Search):
    def __init__(self, moves, most_work=1000, patience=1e9):
        self._moves = moves
        self.most_work = most_work
        self.patience = patience

    def moves(self):
        return self._moves


class ThreeAtOnce(Listed):
    turns_at_once = 3


def echo(stop, value):
    return value


def reporting(name, gains=(), work=1.0, **fields):
    gains = itertools.chain(gains, itertools.repeat(False))
    return Move(name, lambda: Report(work, next(gains)), **fields)


def tally_of(search, time_limit=None, jobs=1):
    task = Task(dp.load("dectiger"), 1, jobs=jobs)
    monitor = Monitor(ExactReturn(task), Clock(time_limit))
    loop.run(search, task, monitor)
    return monitor.tally


def test_work_is_shared_as_asked_whatever_a_turn_costs():
    moves = [reporting("cheap", share=3), reporting("costly", work=10)]

    found = tally_of(Listed(moves)).settings()["moves"]

    assert [move["work"] for move in found.values()] == pytest.approx([0.75, 0.25], abs=0.01)


def test_a_move_that_gains_gets_more():
    found = tally_of(Listed([reporting("idle"), reporting("gains", [True] * 200)], 220))

    assert found.settings()["moves"]["gains"] == {
        "work": pytest.approx(0.9, abs=0.02),
        "gains": pytest.approx(199, abs=3),
    }


def test_a_costly_move_waits_until_the_others_have_had_as_much():
    moves = [reporting("costly", work=500)._replace(work=500), reporting("cheap")]

    assert list(tally_of(Listed(moves, 400)).settings()["moves"]) == ["cheap"]
    assert list(tally_of(Listed(moves, 600)).settings()["moves"]) == ["cheap", "costly"]


@pytest.mark.parametrize(
    ("last_gain", "time_limit", "work"), [(1, None, 11), (30, None, 60), (1, 1e6, 401)]
)
def test_it_ends_once_gains_have_ceased(last_gain, time_limit, work):
    move = reporting("only", [True] * last_gain)

    assert tally_of(Listed([move], patience=10), time_limit).work == work


def test_a_move_that_is_switched_off_gets_nothing():
    with loop.switched(lambda name: name != "off"):
        found = tally_of(Listed([reporting("off"), reporting("on")], 5))

    assert found.settings()["moves"] == {"on": {"work": 1.0, "gains": 0}}


@pytest.mark.parametrize("jobs", [1, 4])
def test_turns_get_their_own_results_in_a_fixed_order(jobs):
    seen = []
    numbers = itertools.count()

    def turn():
        number = next(numbers)
        seen.append((yield [Job(echo, None, (number,)), Job(echo, None, (-number,))]))
        seen.append((yield from result_of(Job(echo, str(number), ()))))
        return Report(1.0, False)

    found = tally_of(ThreeAtOnce([Move("two steps", turn, work=1.0)], most_work=3), jobs=jobs)

    assert seen == [[0, 0], [1, -1], [2, -2], "0", "1", "2"]
    assert found.jobs == 9
