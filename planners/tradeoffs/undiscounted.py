"""What a search with a discount needs in order to plan for a goal, or for the average reward.

The underlying MDP is solved without a discount. It gives controllers to begin with, the models to
search, and a bound at which to stop.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from decpomdp_envs import Controller, DecPOMDP, InputError, load
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules, mapped
from decpomdp_envs.loading import as_tabular
from decpomdp_envs.sparse import Floats
from planners.evaluation.long_run import NeverEnds, average_reward, pays_without_end
from planners.runtime.budget import OutOfTime, deadline
from planners.runtime.objective import is_open_ended
from planners.runtime.task import Task
from planners.runtime.unmasking import unmasked
from planners.search.simple_teams import uniform_controller
from planners.tradeoffs import shaping
from planners.tradeoffs.mixing import Aligned, blended, with_noise
from planners.tradeoffs.policy_iteration import EvaluatedPolicy, UnderlyingMdp
from planners.tradeoffs.pool import Pool

_NOISE = (0.1, 1e-3)  # shares of other actions, which make a controller finish
_FAINT_NOISE = 1e-6  # the same, for a loop that pays
_EXTRA_EFFORT = 1 / 8  # of a second search, as a share of the first
_SLOW = 30  # decisions; a bias worth more of them is hard for a discount to see
_MET = 1e-10  # as a share of the bound


def is_undiscounted(task: Task) -> bool:
    """Whether tables are to give the average reward, or a total until a terminal state.

    The searches on parts and from samples take the average reward as it is.
    """
    lacks_discount = task.objective.average or is_open_ended(task.given_model, task.horizon)
    return lacks_discount and task.method.has_tables


class Undiscounted:
    """Serves the searches on one weighted sum of the criteria, whose weights are `prices`."""

    def __init__(self, task: Task, pool: Pool, prices: Floats) -> None:
        self.prices = prices
        self._task = task
        self._pool = pool
        self._criteria = pool.criteria
        self._model = self._weighted(prices)
        self._must_end = not task.objective.average
        self._mdp = UnderlyingMdp(self._model, self._must_end)
        self._finishers: list[Controller] = []  # simple controllers that are likely to finish
        self._solution: EvaluatedPolicy | None = None
        self._upper = math.inf  # the MDP's value, if it is known and no loop pays

    def begin(self, is_late: Callable[[], bool]) -> None:
        """Solve the underlying MDP, unless it `is_late`, and add the controllers that imitate it.

        Raises:
            NeverEnds: If even a team that saw the state could not be sure to finish.
        """
        model = self._model
        if self._must_end:
            self._find_finishers()
        with contextlib.suppress(OutOfTime), deadline(is_late):
            self._solution = self._mdp.solve()
        best = self._solution
        if best is None:
            return
        if not self._must_end:
            self._upper = float(model.start @ best.gain.values)
        elif (best.gain.values <= best.gain.noise)[model.start > 0].all():
            self._upper = float(model.start @ best.bias.values)
        team = shaping.imitating(model, best.policy, best.losses, best.advantages)
        self.add(self._stationary(team))

    @property
    def is_solved(self) -> bool:
        """Whether the best controller does as well as a team that sees the state."""
        goals = self._criteria.goals
        upper = self._upper - float(self.prices[goals:] @ self._criteria.floors)
        is_bound = self.prices[:goals].any() and upper < math.inf
        return bool(is_bound and self._pool.reaches(upper - _MET * abs(upper)))

    def regret(self) -> float:
        """About how much the best controller so far gives up, under the prices."""
        if not self._pool.controllers:
            return float(np.abs(self._model.expected_reward).max()) or 1.0
        _, value = self._pool.best_under(self.prices)
        return abs(value if self._upper == math.inf else self._upper - value)

    def models(self, discount: float) -> Iterator[tuple[DecPOMDP, float]]:
        """The models to search, each with its share of the effort."""
        model = as_tabular(load(self._model, discount))
        best = self._solution
        last = self._towards_the_goal(model) if self._must_end else model
        yield last, 1.0
        if best is not None and self._is_beyond_a_discount(best):
            last = shaping.shaped(model, best.advantages, best.losses > 0)
            yield last, _EXTRA_EFFORT
        if shaping.has_rare_outcomes(model):
            yield shaping.amplified(last), _EXTRA_EFFORT

    def add(self, controller: Controller | None) -> None:
        """Add a controller to the pool, or if it may never finish, some like it that may.

        Raises:
            InputError: If it shows that there is no best controller.
        """
        if controller is None or self._pool.add(controller) or not self._must_end:
            return
        pays = self._upper == math.inf and self._pays_without_end(self._model, controller)
        # With faint noise it finishes only after very many laps, which shows what they use up.
        keeps_limits = not self._criteria.floors.size
        for share in (*_NOISE, _FAINT_NOISE) if pays else _NOISE:
            for noisy in self._noisy(controller, share):
                if self._pool.add(noisy) and share == _FAINT_NOISE:
                    levels = self._criteria.levels(noisy)
                    keeps_limits |= not self._criteria.shortfalls(levels).any()
        if pays and keeps_limits and self._pays_on_every_criterion(controller):
            raise InputError(
                "there is no best controller: a loop pays without end, so the longer the team "
                "stays in it before it finishes, the more it earns; give a finite horizon or a "
                "discount below 1, or make each lap of the loop cost more than it pays"
            )

    def _towards_the_goal(self, model: DecPOMDP) -> DecPOMDP:
        """The discounted model in which it does not pay to put the goal off for ever.

        Every loop holds a pair that the MDP's policy avoids, and each such pair gets a cost. With
        it, never finishing loses twice what the best known way to finish does.
        """
        assert model.terminal is not None
        rewards = model.expected_reward
        is_free = model.terminal
        if self._solution is not None and self._upper < math.inf:
            rewards = self._solution.advantages
            is_free = is_free | (np.arange(len(rewards))[:, None] == self._solution.policy)
        cost = 2 * (1 - model.discount) * self.regret()
        return shaping.shaped(model, rewards - cost * ~is_free, ~self._mdp.safe)

    def _is_beyond_a_discount(self, best: EvaluatedPolicy) -> bool:
        """Whether the best long-run reward may take longer to pay than a discount looks ahead."""
        if self._must_end:
            return self._upper == math.inf
        is_slow = np.ptp(best.bias.values) > _SLOW * np.ptp(self._model.expected_reward)
        return bool(is_slow or best.losses.any())

    def _find_finishers(self) -> None:
        """Make one controller that avoids dead ends, and one that acts at random."""
        model = self._model
        is_unsafe = ~self._mdp.safe
        is_doomed = np.count_nonzero(self._mdp.safe, axis=0) == 0
        if is_doomed[model.start > 0].any():
            raise NeverEnds("every controller of this model may never reach a terminal state")
        losses = is_unsafe.astype(float)
        careful = shaping.imitating(model, self._mdp.first_policy, losses, np.zeros_like(losses))
        uniform = rules_of(uniform_controller(self._task.given_model, math.inf))
        self._finishers = [self._stationary(careful), self._stationary(uniform)]
        for finisher in self._finishers:
            if not self._pool.controllers:
                self._pool.add(finisher)

    def _pays_without_end(self, model: DecPOMDP, controller: Controller) -> bool:
        known = [self._pool.best] if self._pool.controllers else []
        return pays_without_end(model, controller, [*self._finishers, *known])

    def _pays_on_every_criterion(self, controller: Controller) -> bool:
        """Whether its loop pays on every goal, and uses up no limit."""
        goals = self._criteria.goals
        models = list(map(self._weighted, np.eye(self.prices.size)))
        if not all(self._pays_without_end(model, controller) for model in models[:goals]):
            return False
        return all(average_reward(model, controller) >= 0 for model in models[goals:])

    def _noisy(self, controller: Controller, share: float) -> Iterator[Controller]:
        """The controller with a `share` of random actions, and then of ones that are safe."""
        task = self._task
        team = mapped(lambda rules: with_noise(rules, share), rules_of(controller))
        yield task.controller(team, controller.loop_to)
        teams, loop_to = Aligned.of([controller, self._finishers[0]], task)
        pairs = zip(*teams, strict=True)
        yield task.controller([blended(pair, [1 - share, share]) for pair in pairs], loop_to)

    def _stationary(self, team: Sequence[AgentRules]) -> Controller:
        stages = [0] * (self._task.shape.period or 1)
        return self._task.controller([rules.restaged(stages) for rules in team], 0)

    def _weighted(self, prices: Floats) -> DecPOMDP:
        return unmasked(as_tabular(self._criteria.weighted(prices)))
