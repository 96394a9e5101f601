"""What one group of alike agents has learned: a critic, a forest of logits, and a small tree."""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs.sparse import Bools, Floats, Ints
from decpomdp_envs.trees.features import Feature, Inputs, Kind
from planners.trees.boosting import K, PolicyStep, Sample, advantages_of, critic_trees
from planners.trees.candidates import Candidates
from planners.trees.choices import KEEP, probabilities
from planners.trees.fitting import Binned, Map
from planners.trees.forest import Forest, Singles, Tree
from planners.trees.playing import Batch
from planners.trees.shrinking import Targets, shrunk

_BLOCK = 100  # steps, after which the luck of an episode counts as new
_SHRINKING_FEATURES = 256


class Learner:
    """The fits of some agents that share a policy.

    Attributes:
        agents: Their numbers.
        forest: The trees whose sum gives the logits of the policy that is being improved.
        tree: The single tree that last imitated the forest.
        inputs: A sample of the recent decisions, on which it did so.
        allowed: The options at each of those.
    """

    def __init__(
        self,
        agents: Ints,
        layout: Inputs,
        bounds: Ints,
        rng: np.random.Generator,
        threads: Map = map,
    ) -> None:
        self.agents = agents
        self.bounds = bounds
        self._rng = rng
        self._threads = threads
        memory = max(1, bounds[-1] - bounds[1] - 1)
        self._candidates = Candidates(layout, bounds[1], memory, agents.tolist())
        self.forest = _first_forest(layout, bounds, memory)
        self.tree: Tree | None = None
        self.inputs: Singles = np.zeros((0, layout.width), np.float32)
        self.allowed: Bools = np.zeros((0, bounds[-1]), bool)
        self._critic = [Tree.constant(np.zeros(1))]

    def restart_from(self, tree: Tree) -> None:
        """Forget all but this tree, and let it try every option again."""
        self.tree = tree.softened(self.bounds)
        self.forest = [self.tree]
        self._critic = [Tree.constant(np.zeros(1))]
        self._candidates.note_use(tree)

    def binned(self, inputs: Singles, features: int = _SHRINKING_FEATURES) -> Binned:
        """These decisions, with a fresh draw of features."""
        drawn = self._candidates.drawn(inputs, features, self._rng)
        return Binned(inputs, drawn, self._rng, self._threads)

    def remember(self, inputs: Singles, allowed: Bools) -> None:
        """Replace half of the sample of recent decisions."""
        new = self._rng.permutation(len(inputs))[: max(K["proj"] // 2, K["proj"] - len(self.inputs))]
        old = self._rng.permutation(len(self.inputs))[: K["proj"] - new.size]
        self.inputs = np.concatenate([self.inputs[old], inputs[new]])
        self.allowed = np.concatenate([self.allowed[old], allowed[new]])

    def shrunk(self, leaves: int) -> Tree:
        """The tree that acts most like the forest at the recent decisions."""
        if not len(self.inputs):
            return self.tree or self.forest[0]
        logits = Forest.of(self.forest).outputs(self.inputs) * np.float32(K["sharp"])
        targets = Targets(self.inputs, self.allowed, probabilities(logits, self.allowed, self.bounds))
        return shrunk(self.binned(self.inputs), targets, self.bounds, leaves, self.tree)


class Lesson:
    """One learner's part in an iteration.

    Attributes:
        steps: The step of each of its agents' decisions.
        values: What its critic expects at each.
    """

    def __init__(self, learner: Learner, batch: Batch) -> None:
        self._learner = learner
        self.steps, agents = batch.decisions.of(learner.agents)
        inputs, allowed, self._chances, self._chosen, _ = (
            array[self.steps, agents] for array in batch.decisions
        )
        learner.remember(inputs, allowed)
        blocks = np.cumsum(batch.stages % _BLOCK == 0)[self.steps]
        self._sample = Sample(learner.binned(inputs, K["cols"]), blocks, learner._rng)
        self.values = Forest.of(learner._critic).outputs(inputs)[:, 0].astype(float)

    def fit_critic(self, targets: Floats) -> None:
        """Move the critic towards these returns, one for each step of the batch."""
        trees, change = critic_trees(self._sample, targets[self.steps] - self.values)
        self.values += change
        self._learner._critic += trees
        for tree in trees:
            self._learner._candidates.note_use(tree)

    def improve(self, advantages: Floats, leaves_only: bool) -> None:
        """Take a step with the forest, or with the leaves of the single tree."""
        learner = self._learner
        step = PolicyStep(self._chances, self._chosen, advantages[self.steps], learner.bounds)
        if leaves_only and learner.tree is not None:
            learner.tree = learner.tree.from_node(0)
            step.add(learner.tree.from_node(0), self._sample.binned.inputs)
            learner.tree.values += step.trees(K["peta"], K["pkl"])[0].values
            return
        step.add_new_trees(self._sample)
        for tree in step.trees(K["eta"], K["kl"]):
            learner.forest.append(tree)
            learner._candidates.note_use(tree)


def improve(learners: Sequence[Learner], batch: Batch, discount: float, leaves_only: bool) -> None:
    """One iteration: evaluate the policies that played the batch, and improve them."""
    acting = batch.decisions.acting
    lessons = [Lesson(learner, batch) for learner in learners if acting[:, learner.agents].any()]

    def team_values() -> Floats:
        """The mean over the agents, each of whom sees a part of the situation."""
        totals = sum(np.bincount(each.steps, each.values, len(acting)) for each in lessons)
        return totals / acting.sum(axis=1).clip(1)

    def advantages(trace: float) -> Floats:
        values = team_values()
        return advantages_of(batch.rewards, values, batch.stages, batch.ended, discount, trace)

    is_new = any(len(learner._critic) == 1 for learner in learners)
    for _ in range(3 if is_new else 1):
        targets = team_values() + advantages(K["lam"])
        for lesson in lessons:
            lesson.fit_critic(targets)
    by_choice = np.stack([advantages(K["lam"]), advantages(K["mlam"])], axis=1)
    by_choice -= by_choice.mean(axis=0)
    by_choice /= by_choice.std(axis=0) + 1e-300
    for lesson in lessons:
        lesson.improve(by_choice, leaves_only)


def _first_forest(layout: Inputs, bounds: Ints, memory: int) -> list[Tree]:
    """Random actions, and a memory that seldom changes.

    Writing to a memory that nothing reads gains nothing, and neither does reading one that holds
    nothing. So each state leans towards an action from the start, which gives it a meaning.
    """
    base = Tree.constant(np.zeros(bounds[-1]))
    if memory == 1:
        return [base]
    base.values[0, bounds[1] + KEEP] = K["stick"]
    forest = [base]
    if K["res"]:
        early = Tree.constant(np.zeros(bounds[-1]))
        node = 0
        for stage in (0, 1, 3, 7, 15):
            low, node = early.split(node, np.array(Feature(Kind.VALUE, layout.stage)), stage)
            early.values[low, bounds[1] + KEEP] = min(0, np.log(K["res"] * memory * (stage + 0.25)) - K["stick"])
        forest = [early, base]
    for state in range(memory):
        leaning = Tree.constant(np.zeros(bounds[-1]))
        _, in_state = leaning.split(0, np.array(Feature(Kind.EQUALS, layout.memory, state)), 0.0)
        leaning.values[in_state, state % bounds[1]] = K["bias"]
        forest.append(leaning)
    return forest
