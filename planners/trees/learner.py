"""What one group of alike agents has learned: a critic, a forest of logits, and a small tree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Bools, Floats, Ints
from planners.trees.boosting import PolicyStep, Sample, advantages_of, critic_trees
from planners.trees.candidates import Candidates
from planners.trees.choices import probabilities
from planners.trees.copies import Roster
from planners.trees.fitting import Binned, Map
from planners.trees.forest import Forest, Singles, Tree
from planners.trees.playing import EpisodeBatch
from planners.trees.priors import early_writing, first_forest
from planners.trees.shrinking import SHRINKING_FEATURES, Targets, shrunk

_BOOSTING_FEATURES = 128
_RECENT = 20_000  # decisions, at which the single tree imitates the forest
_BLOCK = 100  # steps, after which the luck of an episode counts as new
_FIRST_FITS = 3  # of a critic that knows nothing yet
# The lambda of the advantages. What an agent writes to its memory pays later than an action does.
_ACTION_TRACE = 0.8
_MEMORY_TRACE = 0.95


class Recent(NamedTuple):
    """A sample of recent decisions."""

    inputs: Singles  # [decisions, width]
    allowed: Bools  # [decisions, options]


class Learner:
    """The fits of some agents that share a policy.

    Args:
        start: A tree to go on from. It is made to try every option again.

    Attributes:
        agents: Their numbers.
        forest: The trees whose sum gives the logits of the policy that is being improved.
        critic: The trees whose sum is the return that an agent expects.
        tree: The single tree that last imitated the forest.
    """

    def __init__(self, agents: Ints, roster: Roster, start: Tree | None, threads: Map) -> None:
        self.agents = agents
        self.bounds = roster.bounds
        self.candidates = Candidates(roster, agents)
        self.critic = [Tree.constant(np.zeros(1))]
        self.recent = Recent(
            np.zeros((0, roster.layout.width), np.float32), np.zeros((0, self.bounds[-1]), bool)
        )
        self._threads = threads
        memory = roster.memory[agents[0]]
        self._early_writing = early_writing(roster.layout, self.bounds, 1 if start else memory)
        self.tree = start and start.softened(self.bounds)
        self.forest = [self._early_writing]
        self.forest += (
            [self.tree] if self.tree else first_forest(roster.layout, self.bounds, memory)
        )
        if start:
            self.candidates.note_use(start)

    def keep_early_writing(self, share: float) -> None:
        """Keep only this share of the first urge to write to the memory."""
        self.forest[0] = self._early_writing.scaled(share)

    def binned(self, inputs: Singles, features: int, rng: np.random.Generator) -> Binned:
        """These decisions, with a fresh draw of that many features."""
        return Binned(inputs, self.candidates.drawn(inputs, features, rng), rng, self._threads)

    def remember(self, inputs: Singles, allowed: Bools, rng: np.random.Generator) -> None:
        """Replace up to half of the sample of recent decisions."""
        kept = self.recent
        new = rng.permutation(len(inputs))[: max(_RECENT // 2, _RECENT - len(kept.inputs))]
        old = rng.permutation(len(kept.inputs))[: _RECENT - new.size]
        self.recent = Recent(
            np.concatenate([kept.inputs[old], inputs[new]]),
            np.concatenate([kept.allowed[old], allowed[new]]),
        )

    def shrunk(self, leaves: int, rng: np.random.Generator) -> Tree:
        """The tree that acts most like the forest at the recent decisions."""
        inputs, allowed = self.recent
        if not len(inputs):
            return self.tree or self.forest[1]
        chances = probabilities(Forest.of(self.forest).outputs(inputs), allowed, self.bounds)
        binned = self.binned(inputs, SHRINKING_FEATURES, rng)
        return shrunk(binned, Targets(inputs, allowed, chances), self.bounds, leaves, self.tree)


class Lesson:
    """One learner's part in an iteration.

    Attributes:
        steps: The step of each of its agents' decisions.
        values: What its critic expects at each.
    """

    def __init__(self, learner: Learner, batch: EpisodeBatch, rng: np.random.Generator) -> None:
        self._learner = learner
        self.steps, agents = batch.decisions.of(learner.agents)
        inputs, allowed, self._chances, self._chosen, _ = batch.decisions.at((self.steps, agents))
        learner.remember(inputs, allowed, rng)
        blocks = np.cumsum(batch.stages % _BLOCK == 0)[self.steps]
        self._sample = Sample(learner.binned(inputs, _BOOSTING_FEATURES, rng), blocks, rng)
        self.values = Forest.of(learner.critic).outputs(inputs)[:, 0].astype(float)

    def fit_critic(self, targets: Floats) -> None:
        """Move the critic towards these returns, one for each step of the batch."""
        trees, change = critic_trees(self._sample, targets[self.steps] - self.values)
        self.values += change
        self._add(trees, self._learner.critic)

    def improve(self, advantages: Floats, leaves_only: bool) -> None:
        """Take a step with the forest, or with the leaves of the single tree."""
        learner = self._learner
        step = PolicyStep(self._chances, self._chosen, advantages[self.steps], learner.bounds)
        if leaves_only and learner.tree is not None:
            step.add(learner.tree.from_node(0), self._sample.binned.inputs)
            (change,) = step.trees()
            change.values += learner.tree.from_node(0).values
            learner.tree = change
        else:
            step.add_new_trees(self._sample)
            self._add(step.trees(), learner.forest)

    def _add(self, trees: list[Tree], forest: list[Tree]) -> None:
        forest += trees
        for tree in trees:
            self._learner.candidates.note_use(tree)


def improve(
    learners: Sequence[Learner],
    batch: EpisodeBatch,
    discount: float,
    leaves_only: bool,
    rng: np.random.Generator,
) -> None:
    """One iteration: evaluate the policies that played the batch, and improve them."""
    acting = batch.decisions.acting
    present = [learner for learner in learners if acting[:, learner.agents].any()]
    lessons = [Lesson(learner, batch, rng) for learner in present]

    def team_values() -> Floats:
        """The mean over the agents, each of whom sees a part of the situation."""
        totals = sum(np.bincount(lesson.steps, lesson.values, len(acting)) for lesson in lessons)
        return totals / acting.sum(axis=1).clip(1)

    def advantages(trace: float) -> Floats:
        values = team_values()
        return advantages_of(batch.rewards, values, batch.stages, batch.ended, discount, trace)

    is_new = any(len(learner.critic) == 1 for learner in present)
    for _ in range(_FIRST_FITS if is_new else 1):
        targets = team_values() + advantages(_ACTION_TRACE)
        for lesson in lessons:
            lesson.fit_critic(targets)
    by_choice = np.stack([advantages(_ACTION_TRACE), advantages(_MEMORY_TRACE)], axis=1)
    by_choice = _standardised(by_choice)
    for lesson in lessons:
        lesson.improve(by_choice, leaves_only)


def _standardised(advantages: Floats) -> Floats:
    """Each column with a mean of 0 and a standard deviation of 1, whatever the rewards' unit."""
    return (advantages - advantages.mean(axis=0)) / (advantages.std(axis=0) + 1e-300)
