"""Planning tables for an environment in rounds, each of which samples what the last relies on.

A plan for an estimated model is drawn to the steps whose few samples were lucky. Two things work
against that. Each round runs its plan in the environment, which samples exactly those steps, before
the next round plans again. And most rounds plan with a penalty on the steps that have few samples.
"""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs import Controller, DecPOMDP
from decpomdp_envs.accessors import (
    contents_of,
    from_parts,
    outcomes_of,
    row_samples,
    rules_of,
    with_rewards,
)
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.controllers.foreign_policy import planned_action
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.controllers.policy import AgentPolicy
from decpomdp_envs.foreign.env import NamedObservation
from decpomdp_envs.model.estimation.environment import Sampler, StateKey
from decpomdp_envs.model.estimation.exploration import DEFAULT_BUDGET
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import entry_rows
from planners.evaluation.episodes import decisions_played
from planners.evaluation.exact import evaluate
from planners.evaluation.long_run import NeverEnds
from planners.runtime.result import Interrupted, Result
from planners.solving.environments.env_task import MOMENT, EnvTask
from planners.solving.solve import checked_options, solve


class _Round(NamedTuple):
    """How one round makes its model from the samples."""

    caution: float  # the standard errors that each step is charged
    pools: bool = True  # whether actions that seem alike share their samples


_ROUNDS = (
    _Round(0.0),
    _Round(0.5),
    _Round(1.0, pools=False),
    _Round(0.25),
    _Round(0.5),
    _Round(0.25),
)
_EXPLORING = 0.4  # the share of the budget that is spent before the first round
_EFFORT = 0.25  # of a round's search, as a share of a whole one
_EPISODES = (1000, 10_000)  # the fewest and the most of the final measurement
_MEASURING_CALLS = 100_000


def plan_tables(task: EnvTask, state: StateKey | None) -> Result:
    """Do the work of `solve_env` with a model that is estimated on the way."""
    rng = generator(task.seed, Stream.SIMULATOR)
    sampler = Sampler(task.foreign, state, task.discount, rng)
    rounds = _Rounds(sampler, task)

    def with_samples(result: Result) -> Result:
        settings = result.settings | {"samples": sampler.spent}
        return dataclasses.replace(result, history=(), settings=settings)

    try:
        result = with_samples(rounds.spend(task.budget, rng))
        episodes = int(np.clip(_MEASURING_CALLS / rounds.episode_length, *_EPISODES))
        return task.measured(result, rounds.horizon, episodes)
    except KeyboardInterrupt:
        if rounds.latest is None:
            raise
    # Ctrl-C may have left a sample half counted, so no model is built again.
    result = dataclasses.replace(with_samples(rounds.latest), stopped="interrupted")
    raise Interrupted(task.measured(result, rounds.horizon, _EPISODES[1], MOMENT))


class _Rounds:
    """The plans so far. Each has been run, so the model is accurate where they go.

    Attributes:
        horizon: The horizon that was asked for, or the environment's step limit once that is known.
        latest: The last round's result. Its plan is the best of all on that round's model.
        episode_length: The mean number of samples in an episode of the last plan that was run.
    """

    def __init__(self, sampler: Sampler, task: EnvTask) -> None:
        self.horizon = task.horizon
        self.latest: Result | None = None
        self.episode_length = 1.0
        self._sampler = sampler
        self._discount = task.discount
        self._arguments: dict[str, Any] = task.arguments._asdict()  # of each round's `solve`
        self._arguments["time_limit"] = task.time_limit and task.time_limit / len(_ROUNDS)
        if task.arguments.planner == "auto":
            self._arguments["options"] = {
                "effort": _EFFORT,
                **checked_options(task.arguments.options),
            }
        self._plans = [] if task.initial is None else [task.initial]
        self._deviation = 0.0  # the largest standard deviation of the return under any plan

    def spend(self, budget: int | None, rng: np.random.Generator) -> Result:
        """Explore, then plan and sample in turn. The result has the best plan, not yet measured."""
        sampler = self._sampler
        sampler.explore(budget, _EXPLORING)
        calls = min((budget or DEFAULT_BUDGET) - sampler.spent, sampler.spent / _EXPLORING)
        for caution, pools in _ROUNDS:
            model = self._cautious(self._model(sampler.parts(pools=pools)), caution)
            result = self._next_plan(model, int(rng.integers(2**63)))
            if result.stopped == "interrupted":  # by the callback
                break
            self._run(result.controller, int(calls / len(_ROUNDS)), int(rng.integers(2**63)))
        parts = sampler.final_parts(pools=True)
        model = self._model(parts._replace(markov=True))  # `final_parts` has given the warning
        controller = self._best(self._cautious(model, 1.0))
        settings = result.settings | {"on_model": self._value(model, controller)}
        return dataclasses.replace(
            result, controller=controller, settings=settings, markov=parts.markov
        )

    def _model(self, parts: Parts) -> DecPOMDP:
        self.horizon = min(self.horizon, parts.step_limit or math.inf)
        return from_parts(parts, self._discount, self._sampler.spent)

    def _cautious(self, model: DecPOMDP, caution: float) -> DecPOMDP:
        """Charge each step `caution` times the error that its samples may leave in the return.

        With n samples that error falls as 1 / sqrt(n). If they all had one outcome, it lies only in
        an outcome that was missed, whose chance falls as 1 / n.
        """
        table = outcomes_of(model)
        samples = row_samples(model)
        assert samples is not None
        seems_sure = np.diff(table.row_start) == 1
        exponents = np.where(seems_sure, 1, 0.5)
        errors = np.where(samples > 0, self._deviation / samples.clip(1) ** exponents, 0.0)
        return with_rewards(model, table.reward - caution * errors[entry_rows(table.row_start)])

    def _next_plan(self, model: DecPOMDP, seed: int) -> Result:
        """Go on from the best plan so far."""
        start = self._best(model) if self._plans else None
        try:
            self.latest = solve(model, self.horizon, initial=start, seed=seed, **self._arguments)
        except Interrupted as interruption:
            self.latest = interruption.result
            raise
        self._plans.append(self.latest.controller)
        return self.latest

    def _run(self, plan: Controller, calls: int, seed: int) -> None:
        """Sample episodes of a plan."""
        decisions = decisions_played(self._discount, self.horizon)
        returns = self._sampler.run(_SamplingPlan(plan, seed), calls, decisions)
        if returns:
            self.episode_length = calls / len(returns)
            self._deviation = max(self._deviation, float(np.std(returns)))

    def _best(self, model: DecPOMDP) -> Controller:
        """The plan that is best on the model, and among equals the latest."""
        plans = (self._carried_over(plan, model) for plan in reversed(self._plans))
        return max(plans, key=partial(self._value, model))

    def _carried_over(self, plan: Controller, model: DecPOMDP) -> Controller:
        """Fit a plan to a later estimate. At a new observation it acts at random, as it did."""
        carried = as_controller(plan, model)
        may_draw = not dict(self._arguments["options"] or {}).get("deterministic")
        if not may_draw and all(rules.deterministic for rules in rules_of(plan)):
            team = [rules.likeliest() for rules in rules_of(carried)]
            carried = Controller(team, carried.loop_to, model)
        return within_masks(carried, model)

    def _value(self, model: DecPOMDP, plan: Controller) -> float:
        """The plan's value on the model, which is minus infinity if it may never finish."""
        with contextlib.suppress(NeverEnds):
            return evaluate(model, plan, horizon=self.horizon, risk=self._arguments["risk"])
        return -math.inf


class _SamplingPlan:
    """A controller as a function from what the agents are given to the indices of their actions.

    As in `ControllerPolicy`, an agent that does not know its observation keeps its memory and
    takes a random allowed action. Unlike that policy, this one is given observations that the
    sampler has already read, and it gives no note on unknown ones, which sampling is meant to find.
    """

    def __init__(self, controller: Controller, seed: int) -> None:
        contents = contents_of(controller)
        team = range(controller.num_agents)
        self._agents = [AgentPolicy(controller, agent, seed) for agent in team]
        self._rngs = [generator(seed, Stream.POLICY, agent, 1) for agent in team]
        self._action_counts = list(map(len, contents.actions))
        self._known = [
            {name: number for number, name in enumerate(names)} for names in contents.observations
        ]

    def reset(self) -> None:
        for agent in self._agents:
            agent.reset()

    def __call__(self, named_observations: Sequence[NamedObservation]) -> list[int]:
        return [self._action(agent, named) for agent, named in enumerate(named_observations)]

    def _action(self, agent: int, named: NamedObservation) -> int:
        observation = named.number_in(self._known[agent])
        if (action := planned_action(self._agents[agent], observation, named.mask)) is not None:
            return action
        mask = named.mask or [True] * self._action_counts[agent]
        return int(self._rngs[agent].choice(np.flatnonzero(mask)))
