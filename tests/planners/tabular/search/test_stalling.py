"""What the search on tables does once its best plan has stopped gaining."""

from types import SimpleNamespace

import numpy as np
import pytest

import decpomdp_envs as dp
from planners.objectives.expected_return import ExactReturn
from planners.runtime.evaluator import Rank
from planners.runtime.monitor import Monitor
from planners.runtime.task import Task
from planners.tabular.rscpi.reduction import reduced_for, true_value
from planners.tabular.search.finite import FiniteLevel
from planners.tabular.search.job_sampler import JobSampler
from planners.tabular.search.level import LevelMove
from planners.tabular.search.levels import MemoryLevels
from planners.tabular.search.plans import Space
from planners.tabular.search.responding import ResponseMoves
from tests.support import random_controller

NEVER_STOP = np.zeros(1, np.int64)


def take(steps):
    results = None
    try:
        while True:
            jobs = steps.send(results)
            results = [job.function(NEVER_STOP, job.common, *job.arguments) for job in jobs]
    except StopIteration:
        return


@pytest.mark.parametrize("is_stalled", [False, True])
def test_once_stalled_a_restart_grows_into_a_rival_of_the_long_plan(is_stalled):
    reduced = reduced_for(Task(dp.load("dectiger"), 60))
    space = Space(reduced, (2, 2))
    level = FiniteLevel(space, 60, JobSampler(np.random.default_rng(0)))
    level.admit(np.zeros((60, space.situations), np.int64))  # listening for ever

    restart = next(move for move in level.moves(True, is_stalled) if move.name == "restart")
    take(restart.steps())

    value = true_value(reduced, level.value, 60)
    assert value > 0 if is_stalled else value == pytest.approx(-120)


def test_the_levels_stall_after_half_as_much_work_again_without_a_clear_gain():
    values = iter([1, 2, 3, 4, 4, 4.00001, 4, 4, 5, 5])
    seen = []

    def steps():
        level.value = next(values)
        yield from ()
        return 1.0

    def moves(has_plan, is_stalled):
        seen.append(is_stalled)
        yield LevelMove("scripted", steps, 1.0, 1.0)

    space = SimpleNamespace(memory=(1,))
    level = SimpleNamespace(
        value=0.0, magnitude=1.0, moves=moves, space=space, memory_used=lambda: (1,)
    )
    levels = MemoryLevels([level], 1e-12, top_was_asked=False)

    for _ in range(10):
        (move,) = levels.moves(1.0)
        take(move.turn())

    assert seen == [False] * 7 + [True, True, False]


@pytest.mark.parametrize(
    ("gains", "leads"),
    [
        ([(100, False), (110, True)], True),
        ([(100, False), (100.3, False), (100.45, True)], False),
        ([(100, True), (100.05, False)], True),
        ([(100, True), (100.2, False)], False),
    ],
)
def test_responses_lead_only_while_the_gains_are_mostly_theirs(gains, leads):
    task = Task(dp.load("dectiger"), 3)
    monitor = Monitor(ExactReturn(task))
    responses = ResponseMoves(task, monitor, reduced_for(task), annealer=None)

    for value, is_ours in gains:
        monitor.offer(random_controller(task.model, 3), rank=Rank.of(value))
        responses._note_clear_gain(is_ours=is_ours)

    shares = {move.name: move.share for move in responses.moves()}
    assert (shares["responses"] + shares["automata"] > 1) == leads
