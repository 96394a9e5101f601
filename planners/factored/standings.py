"""The best plan of the sampled search, and the paired episodes that set others against it."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.factored import comparison, restarts
from planners.factored.comparison import Gain, Marginals, TeamRules
from planners.factored.plans import RulePool, TeamPlan
from planners.factored.problem import SampledProblem
from planners.factored.structure import Structure
from planners.runtime.budget import DRAWS
from planners.search.moves import Job, Report, Steps, Turn, result_of

_CHECK_DRAWS = 4e7  # of each team, in the longest comparison
_JOB_DRAWS = 5e7  # at first; jobs grow up to fourfold as the search goes on
_CLOSE_CALL, _SURE = 1.5, 4  # standard errors; between these, more episodes are played
_NOTABLE = 3  # standard errors, for a gain that keeps the search going


class Standings:
    """What all moves of the sampled search share.

    Attributes:
        deviation: About the standard deviation of the best plan's return.
        is_beyond_samples: Whether no number of episodes could estimate its entropic value.
        draws: The work so far.
        test_seed: The seed of the episodes on which every new plan is tested.
        gains: How often the best plan has gained notably.
    """

    def __init__(self, problem: SampledProblem, team: TeamRules, rng: np.random.Generator) -> None:
        self.problem = problem
        self.rng = rng
        self.pool = RulePool()
        self.best = TeamPlan(self.pool.stored(team), -math.inf)
        self.deviation = 0.0
        self.is_beyond_samples = False
        self.draws = 0.0
        self.gains = 0
        self.test_seed = self.seed()

    @cached_property
    def structure(self) -> Structure:
        """Which agents are neighbours, and which are placed alike."""
        return Structure(self.problem.network)

    @property
    def job_draws(self) -> float:
        """The work of a typical job."""
        return _JOB_DRAWS * min(1 + self.draws / 4e9, 4)

    def seed(self) -> int:
        """The seed of one job."""
        return int(self.rng.integers(2**63))

    def job(self, function: Callable[..., Any], *arguments: Any) -> Job:
        """A job on the whole team."""
        return Job(function, self.problem, arguments)

    def turn_of(self, steps: Steps[None]) -> Turn:
        """Take the steps, and report their work and whether the best plan gained."""
        draws_before = self.draws
        gains_before = self.gains
        yield from steps
        return Report((self.draws - draws_before) / DRAWS, self.gains > gains_before)

    def test_first_plan(self) -> Steps[None]:
        """Give the plan that the search began with a value, unless another has replaced it."""
        if self.best.value == -math.inf:
            tested = yield from result_of(self.job(restarts.test, self.best.team, self.test_seed))
            self.best.value = tested.value.mean
            self.note_spread(tested)

    def note_spread(self, tested: restarts.Candidate) -> None:
        """Take note of how the return of a new best plan is spread."""
        self.deviation = tested.deviation
        self.is_beyond_samples = tested.is_beyond_samples

    def marginals(self, plan: TeamPlan) -> Steps[Marginals]:
        """What the plan brings about. Episodes are played only if it has changed."""
        yield from self.test_first_plan()
        if plan.marginals is None:
            episodes = comparison.episodes_for(self.problem, _CHECK_DRAWS / 4, 2048)
            job = self.job(comparison.marginals, plan.team, episodes, self.seed())
            plan.marginals = yield from result_of(job)
            self.draws += 2 * episodes * self.problem.draws
        assert plan.marginals is not None
        return plan.marginals

    def differences(
        self, new: TeamRules, old: TeamRules, share: float, labels: Ints | None = None
    ) -> Steps[Floats]:
        """`comparison.differences`, in two halves that can run side by side."""
        episodes = comparison.episodes_for(self.problem, share * _CHECK_DRAWS / 2, 2**14)
        halves = yield [
            self.job(comparison.differences, new, old, episodes, self.seed(), labels)
            for _ in range(2)
        ]
        self.draws += 4 * episodes * self.problem.draws
        return np.hstack(halves)

    def challenge(self, plan: TeamPlan) -> Steps[None]:
        """Make `plan` the best if paired episodes show that it is better.

        The episodes are fresh. On those that picked the plan out of many, it would look too good.
        """
        best = self.best
        if all(one is other for one, other in zip(plan.team, best.team, strict=True)):
            return
        (differences,) = yield from self.differences(plan.team, best.team, 1 / 4)
        gain = Gain.of(differences)
        if gain.exceeds(-_CLOSE_CALL) and not gain.exceeds(_SURE):
            more = yield from self.differences(plan.team, best.team, 1)
            gain = Gain.of(np.append(differences, more))
        if gain.exceeds(_CLOSE_CALL):
            plan.value = best.value + gain.mean
            self.best = plan
            self.note_gain(gain)

    def note_gain(self, gain: Gain) -> None:
        """Take note that the best plan has gained."""
        if gain.exceeds(_NOTABLE):
            self.gains += 1
