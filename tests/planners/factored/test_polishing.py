"""Polishing, against replays in NumPy and against exact optima."""

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from decpomdp_envs.accessors import rules_of
from planners.factored import polishing, sampler
from planners.factored.sampler import START
from tests.planners.factored.problems import NEVER, agent_values, problem_of
from tests.support import enumerate_optimum, random_controller
from tests.teams import random_factored


@pytest.mark.parametrize("seed", range(4))
def test_polishing_one_agent_finds_its_best_first_choices(seed):
    model = random_factored(seed, agents=1)
    team = rules_of(random_controller(model, 1, memory=1, zeros=1, seed=seed))

    better, _ = polishing.polish(
        NEVER, problem_of(model, 1), team, [0], 1e8, np.random.default_rng(0)
    )

    best = enumerate_optimum(model.flatten(), 1)
    assert planners.evaluate(model, dp.Controller(better)) == pytest.approx(best, abs=0.01)


def test_a_turn_sums_what_each_other_choice_gains_and_takes_the_best_that_is_likely_to():
    model = dp.load("sysadmin", 0.5, {"agents": 2})
    problem = problem_of(model, 3)
    team = rules_of(random_controller(model, 3, memory=2, zeros=1))
    old, policy = problem.policy(team), problem.policy(team)
    base = problem.batch()
    played = polishing._BaseEpisodes(
        base.values[None], base.totals[None], np.array([START]), 3, 0.5
    )
    rule_count = (team[1].observations + 1) * team[1].memory
    sums = np.zeros((rule_count, 4, 3))  # [rule, shift, statistic]
    agent = t = 1

    spent = polishing._improve(
        problem.program, policy, problem.batch(), played, np.array([[agent, t]]), sums, NEVER
    )

    with np.errstate(over="ignore"):
        key = int(sampler.mixed(3, 0))
    observation, memory, _, _ = agent_values(problem, base, agent, t)
    rules = 2 * observation + memory
    expected = np.zeros_like(sums)
    for shift in range(1, 4):
        replay = problem.batch()
        replay.values[:] = base.values
        sampler.sample(problem.program, old, replay, key, t, 3, agent, shift)
        gains = [1, 0.5] @ (replay.totals - base.totals)[t:]
        for power in range(3):
            expected[:, shift, power] = np.bincount(rules, gains**power, rule_count)
    assert sums == pytest.approx(expected, abs=1e-3)
    assert spent == 4 + 3 * 2  # the start and three decisions, and then two for each shift

    counts, totals, squares = np.moveaxis(expected, 2, 0)
    counts = counts.clip(min=1)
    errors = np.sqrt(squares - totals**2 / counts + squares / counts)
    shifts = np.where(totals > 1.2 * errors, totals, 0).argmax(axis=1)
    entries = old.first[agent, t] + np.arange(rule_count)
    next_memory, action = np.divmod(old.outcome[entries], 2**16)
    old.outcome[entries] = (action + shifts // 2) % 2 + (next_memory + shifts) % 2 * 2**16
    assert shifts.any()
    assert (policy.outcome == old.outcome).all()


def test_polishing_an_agent_that_sees_the_state_is_backward_induction():
    """Repairs cost more than they earn at once, so they pay only before the last stage."""
    builder = dp.FactoredBuilder()
    builder.state("works", 2, {0: 0.5, 1: 0.5})
    builder.agent("repairs", 2, 2)
    builder.first_observation("repairs", ["works"], int)
    builder.observation("repairs", ["works'"], int)
    builder.transition(
        "works",
        ["works", "repairs"],
        lambda works, repairs: {works | repairs: 0.9, 1 - (works | repairs): 0.1},
    )
    builder.reward(["works", "repairs"], lambda works, repairs: 2 * works - repairs)
    model = builder.build()
    team = rules_of(random_controller(model, 4, memory=1, zeros=1))

    better, _ = polishing.polish(
        NEVER, problem_of(model, 4), team, [0], 1e6, np.random.default_rng(0)
    )

    optimum = planners.solve_mdp(model, 4).value
    assert planners.evaluate(model, dp.Controller(team)) < optimum - 0.5
    assert planners.evaluate(model, dp.Controller(better)) == pytest.approx(optimum)
