"""Whether a result says that it was still gaining, on clocks that the tests move."""

import itertools
from types import SimpleNamespace

import pytest

import decpomdp_envs as dp
import planners
from planners.objectives.expected_return import ExactReturn
from planners.runtime import clock
from planners.runtime.clock import Clock
from planners.runtime.evaluator import UNRANKED, Rank
from planners.runtime.gains import Gains
from planners.runtime.monitor import Keep, Monitor
from planners.runtime.tally import Tally
from planners.runtime.task import Task
from planners.search import loop
from planners.search.moves import Move, Report, Search
from tests import warehouse
from tests.support import random_controller

TASK = Task(dp.load("dectiger"), 1)
CONTROLLER = random_controller(TASK.given_model, 1)


@pytest.fixture
def now(monkeypatch):
    """A clock that stands still, but for a second in each million units of counted work."""
    now = SimpleNamespace(seconds=0.0)
    count = Tally.count

    def counted(tally, move, work=0.0, *others):
        now.seconds += work / 1e6
        count(tally, move, work, *others)

    monkeypatch.setattr(clock, "working_seconds", lambda: now.seconds)
    monkeypatch.setattr(Tally, "count", counted)
    return now


class Scripted(Search):
    """Each turn takes a second, and those in `gains` offer a controller."""

    most_work = patience = 1e9

    def __init__(self, monitor, gains, **offer):
        self.monitor = monitor
        self.gains = gains
        self.offer = offer
        self.turns = itertools.count()

    def moves(self):
        yield Move("scripted", self.turn)

    def turn(self):
        number = next(self.turns)
        if number in self.gains:
            self.monitor.offer(CONTROLLER, **{"rank": Rank.of(number)} | self.offer)
        return Report(1e6, number in self.gains)


def is_gaining(monitor, stopped="time_limit"):
    return monitor.result(stopped).settings["still_gaining"]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({0: -100, 9: -90}, True),
        ({0: -100, 4: -90}, False),
        ({0: -100, 1: -90, 9: -89.999}, False),
        ({0: 1e5 - 100, 1: 1e5 - 90, 9: 1e5 - 89}, True),
        ({0: -1e9, 1: -90, 9: -89}, True),
        ({0: 5, 9: 5 + 1e-9}, False),
        ({6: 0}, True),
        ({}, True),
    ],
)
def test_a_gain_counts_if_it_is_late_and_notable(values, expected):
    gains = Gains()
    for seconds, value in values.items():
        gains.add(seconds, Rank.of(value))

    assert gains.came_late(10) is expected


@pytest.mark.parametrize(("feasibility", "expected"), [(0, True), (-0.4, True), (-0.5, False)])
def test_while_a_limit_is_broken_only_coming_nearer_counts(feasibility, expected):
    gains = Gains()
    gains.add(0, Rank(-0.5, 10))
    gains.add(9, Rank(feasibility, 20))

    assert gains.came_late(10) is expected


@pytest.mark.parametrize(
    "offer",
    [{}, {"keep": Keep.ALWAYS, "rank": UNRANKED}, {"keep": Keep.ALWAYS, "rank": Rank.of(0)}],
)
@pytest.mark.parametrize(("gains", "expected"), [((0, 2), False), ((0, 8), True)])
def test_a_search_is_gaining_by_its_ranks_or_by_its_own_evidence(offer, gains, expected, now):
    monitor = Monitor(ExactReturn(TASK), Clock(10))

    loop.run(Scripted(monitor, gains, **offer), TASK, monitor)

    assert is_gaining(monitor) is expected
    assert not is_gaining(monitor, "interrupted")
    monitor.optimal = True
    assert not is_gaining(monitor)


def test_the_gains_of_a_nested_search_are_not_those_of_the_task(now):
    monitor = Monitor(ExactReturn(TASK), Clock(10))
    monitor.offer(CONTROLLER)
    inner = monitor.nested()

    loop.run(Scripted(inner, range(10)), TASK, inner)

    assert (is_gaining(inner), is_gaining(monitor)) == (True, False)


@pytest.mark.parametrize(("phase_limit", "expected"), [(10, True), (2, False)])
def test_a_first_round_that_was_cut_short_counts_if_that_was_late(phase_limit, expected, now):
    monitor = Monitor(ExactReturn(TASK), Clock(10))
    monitor.offer(CONTROLLER)
    phase = monitor.nested(phase_limit)

    def endless():
        now.seconds = phase_limit
        return Report(0, not phase.clock.out_of_time())

    search = Scripted(phase, ())
    search.moves = lambda: [Move("quick", search.turn), Move("endless", endless)]
    loop.run(search, TASK, phase)
    now.seconds = 10

    assert is_gaining(monitor) is expected


def test_the_printed_result_says_so_only_if_it_was_gaining(now):
    hurried = planners.solve("mars-rovers", 20, jobs=1, time_limit=0.01)
    idle = planners.solve("dectiger", 8, memory=1, jobs=1, time_limit=0.3)
    finished = planners.solve("dectiger", 2, jobs=1, time_limit=100)

    results = (hurried, idle, finished)
    assert [result.stopped for result in results] == ["time_limit", "time_limit", "finished"]
    assert [result.settings["still_gaining"] for result in results] == [True, False, False]
    assert ["still_gaining" in repr(result) for result in results] == [True, False, False]


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (lambda: dp.load("k-out-of-4"), {}),
        (lambda: dp.load("fire-fighting-graph"), {"options": {"flatten": False}}),
        (warehouse.model, {"constraints": {"lost": 100}}),
    ],
    ids=["parts", "samples", "prices"],
)
def test_every_method_says_when_it_had_hardly_begun(model, arguments, now):
    result = planners.solve(model(), 3, jobs=1, time_limit=1e-4, **arguments)

    assert (result.stopped, result.settings["still_gaining"]) == ("time_limit", True)


@pytest.mark.parametrize("planner", ["rscpi", "jesp", "exact"])
def test_so_does_a_baseline_that_could_only_return_its_start(planner, now, monkeypatch):
    start = planners.solve("dectiger", 3, planner="exact").controller
    offer = Monitor.offer

    def slow_offer(monitor, *arguments, **keywords):
        rank = offer(monitor, *arguments, **keywords)
        now.seconds = 10
        return rank

    monkeypatch.setattr(Monitor, "offer", slow_offer)
    result = planners.solve("dectiger", 3, planner=planner, initial=start, time_limit=10)

    assert (result.stopped, result.settings["still_gaining"]) == ("time_limit", True)
