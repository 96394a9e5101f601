"""Planning for an environment in rounds, each of which samples what the last plan relies on."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from decpomdp_envs import Controller, DecPOMDP, InputError
from decpomdp_envs.accessors import contents_of, from_parts, outcomes_of, row_samples, with_rewards
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.controllers.policy import AgentPolicy
from decpomdp_envs.errors import checked_discount, checked_horizon, checked_time_limit, whole_number
from decpomdp_envs.files import PathLike
from decpomdp_envs.foreign.env import Sight
from decpomdp_envs.foreign.reading import read
from decpomdp_envs.model.estimation.environment import Sampler, StateKey
from decpomdp_envs.model.estimation.exploration import DEFAULT_BUDGET
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import entry_rows
from planners.evaluation.episodes import decisions_played
from planners.evaluation.estimate import Estimate, distribution_of
from planners.evaluation.exact import evaluate
from planners.evaluation.foreign import simulate_foreign
from planners.evaluation.long_run import NeverEnds
from planners.runtime.compiling import working_seconds
from planners.runtime.result import Result
from planners.solving import auto
from planners.solving.registry import Planner
from planners.solving.solve import solve

_EXPLORING = 0.4  # of the budget
# For each round, the standard errors that a step is charged, and whether it pools samples.
_ROUNDS = ((0.0, True), (0.5, True), (1.0, False), (0.25, True), (0.5, True), (0.25, True))
_EFFORT = 0.25  # of a round's search, as a share of a whole one
_EPISODES, _MEASURING_CALLS = (1000, 10_000), 100_000  # of the final measurement


def solve_env(
    env: Any,
    horizon: int | float,
    state: StateKey | None = None,
    budget: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    *,
    episodes: int | None = None,
    team_reward: str = "mean",
    discount: float = 1.0,
    split: bool | None = None,
    memory: int | Sequence[int] | None = None,
    planner: str | Callable[..., Controller] = "auto",
    jobs: int | None = None,
    initial: Controller | PathLike | None = None,
    options: Mapping[str, Any] | None = None,
    callback: Callable[[Result], object] | None = None,
    executor: Any = None,
    shared: bool | Sequence[Sequence[int]] = False,
    constraints: Mapping[str, float] | None = None,
    risk: float = 0.0,
    average: bool = False,
) -> Result:
    """Plan for an environment, and return the controller with what it earns there.

    A plan for an estimated model is drawn to the steps whose few samples were lucky. So each round
    runs its plan in the environment, which samples those steps, and the next one plans again. The
    result's `value` and `stderr` come from fresh episodes in the environment. Its `settings` have
    the `samples` that were spent, the `episodes`, and the value `on_model`.

    The other arguments are those of `DecPOMDP.from_env` and `solve`. An environment has no metrics
    and its episodes must end, so `constraints` and `average` are refused.

    Args:
        env: As for `DecPOMDP.from_env`.
        horizon: The number of decisions, or `math.inf`.
        state: As for `DecPOMDP.from_env`.
        budget: The most calls of `reset` and `step`, without those of the final measurement. None
            means up to a million.
        time_limit: Seconds for the planning of all rounds. Sampling takes its own time.
        seed: Seeds the environment and the planner.
        episodes: Those of the final measurement. None means 1,000 to 10,000, by their length.
    """
    if constraints or average:
        raise InputError(
            "solve_env measures the return of episodes, so it takes neither constraints nor "
            "average; call solve on DecPOMDP.from_env(env), to which with_metrics adds metrics"
        )
    began, discount = working_seconds(), checked_discount(discount)
    horizon, limit = checked_horizon(horizon, discount, ends=True), checked_time_limit(time_limit)
    budget = None if budget is None else whole_number(budget, "budget")
    episodes = None if episodes is None else whole_number(episodes, "episodes")
    if planner == "auto":
        planner = Planner("auto", auto.check, partial(auto.plan, effort=_EFFORT))  # type: ignore[assignment]
    asked: dict[str, Any] = {"memory": memory, "planner": planner, "jobs": jobs, "risk": risk}
    asked |= {"options": options, "callback": callback, "executor": executor, "shared": shared}
    rng = generator(seed, Stream.SIMULATOR)
    sampler = Sampler(read(env, team_reward, split), state, discount, rng)
    sampler.explore(budget, _EXPLORING)
    rounds = _Rounds(sampler, horizon, discount, risk)
    calls = min((budget or DEFAULT_BUDGET) - sampler.spent, sampler.spent / _EXPLORING)
    rounds.plans += [] if initial is None else [as_controller(initial)]
    for caution, pools in _ROUNDS:
        limits = {"seed": int(rng.integers(2**63)), "time_limit": limit and limit / len(_ROUNDS)}
        result = rounds.plan(rounds.cautious_model(caution, pools), asked | limits)
        if result.stopped == "interrupted":
            break
        rounds.run(int(calls / len(_ROUNDS)), int(rng.integers(2**63)))
    sampler.note()
    controller = rounds.best(rounds.cautious_model(1.0, True))
    on_model = rounds.value(rounds.model(), controller)
    episodes = episodes or int(np.clip(_MEASURING_CALLS / rounds.length, *_EPISODES))
    fresh = int(generator(seed, Stream.EVALUATION).integers(2**31))
    earned = simulate_foreign(env, controller, episodes, fresh, horizon, discount, team_reward)
    value, stderr = _entropic(earned, risk) if risk else (earned.mean, earned.stderr)
    found = {"samples": sampler.spent, "episodes": episodes, "on_model": on_model}
    return dataclasses.replace(
        result,
        value=value,
        stderr=stderr,
        controller=controller,
        history=(),
        optimal=False,
        settings=result.settings | found,
        seconds=working_seconds() - began,
    )


class _Rounds:
    """The plans so far. Each has been run, so the model is accurate where they go."""

    def __init__(
        self, sampler: Sampler, horizon: int | float, discount: float, risk: float
    ) -> None:
        self._sampler, self._horizon, self._discount, self._risk = sampler, horizon, discount, risk
        self.plans: list[Controller] = []
        self.length, self._deviation = 1.0, 0.0  # of an episode, and of its return

    def model(self, pools: bool = True) -> DecPOMDP:
        """The estimate from all samples so far."""
        return from_parts(self._sampler.parts(pools=pools), self._discount, self._sampler.spent)

    def cautious_model(self, caution: float, pools: bool) -> DecPOMDP:
        """Each step loses `caution` times the error that its samples may leave in the return."""
        model = self.model(pools)
        table, samples = outcomes_of(model), row_samples(model)
        assert samples is not None
        seems_sure = np.diff(table.row_start) == 1
        errors = self._deviation * (samples > 0) / samples.clip(1) ** np.where(seems_sure, 1, 0.5)
        return with_rewards(model, table.reward - caution * errors[entry_rows(table.row_start)])

    def plan(self, model: DecPOMDP, asked: dict[str, Any]) -> Result:
        """Go on from the best plan so far."""
        start = self.best(model) if self.plans else None
        result = solve(model, self._horizon, initial=start, **asked)
        self.plans.append(result.controller)
        return result

    def run(self, calls: int, seed: int) -> None:
        """Sample episodes of the last plan."""
        decisions = decisions_played(self._discount, self._horizon)
        returns = self._sampler.run(_Policy(self.plans[-1], seed), calls, decisions)
        if returns:
            self.length = calls / len(returns)
            self._deviation = max(self._deviation, float(np.std(returns)))

    def best(self, model: DecPOMDP) -> Controller:
        """The plan that is best on the model, and among equals the latest."""
        plans = (_carried_over(own, model) for own in reversed(self.plans))
        return max(plans, key=partial(self.value, model))

    def value(self, model: DecPOMDP, plan: Controller) -> float:
        """Minus infinity if the plan may never finish."""
        with contextlib.suppress(NeverEnds):
            return evaluate(model, plan, horizon=self._horizon, risk=self._risk)
        return -math.inf


class _Policy:
    """A controller as a function from what the agents are given to the indices of their actions."""

    def __init__(self, controller: Controller, seed: int) -> None:
        contents = contents_of(controller)
        self._agents = [AgentPolicy(controller, k, seed) for k in range(controller.num_agents)]
        self._known = [{name: k for k, name in enumerate(own)} for own in contents.observations]

    def reset(self) -> None:
        for agent in self._agents:
            agent.reset()

    def __call__(self, sights: Sequence[Sight]) -> list[int]:
        actions = []
        for agent, known, sight in zip(self._agents, self._known, sights, strict=True):
            action = agent.act(known.get(sight.in_full(), known.get(sight.text, 0)))
            is_allowed = sight.mask is None or sight.mask[action]
            actions.append(action if is_allowed else int(np.argmax(sight.mask or 0)))
        return actions


def _carried_over(controller: Controller, model: DecPOMDP) -> Controller:
    """For a later estimate. An observation that is new is treated as the first is."""
    contents, team = contents_of(controller), []
    if tuple(map(len, contents.actions)) != tuple(map(len, model.actions)):
        raise InputError("the initial controller has other agents or actions than the environment")
    for rules, old, new in zip(
        contents.rules, contents.observations, model.observations, strict=True
    ):
        places = {name: place for place, name in enumerate(old)}
        team.append(rules.observing(np.array([*(places.get(own, 0) for own in new), len(old)])))
    return within_masks(Controller(team, controller.loop_to, model), model)


def _entropic(earned: Estimate, risk: float) -> tuple[float, float]:
    """The entropic value of the episodes, and its standard error to first order."""
    exponents = risk * distribution_of(earned).returns
    weights = np.exp(exponents - exponents.max())
    error = weights.std() / weights.mean() / abs(risk) / weights.size**0.5
    return float((np.log(weights.mean()) + exponents.max()) / risk), float(error)
