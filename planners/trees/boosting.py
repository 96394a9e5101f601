"""The two fits of conservative policy iteration, each of which adds small trees to a sum.

The critic learns what the team will earn from each agent's inputs. A step's advantage is how much
better it went than the critic expected. The policy's logits then move towards the choices with
high advantages: a natural policy gradient (Kakade, 2001), fitted by boosting (Friedman, 2001).
"""

import numpy as np

from decpomdp_envs.sparse import Bools, Floats, Ints
from planners.runtime.compiling import kernel
from planners.trees.fitting import Binned, fitted, sums_by_leaf
from planners.trees.forest import Singles, Tree

# A ridge is a number of imagined decisions that pull each leaf's value towards 0. A rate is the
# share of a tree's best values that is taken, which leaves the rest to the trees after it.
_CRITIC_TREES = 5
_CRITIC_LEAVES = 16
_CRITIC_RIDGE = 20.0
_CRITIC_RATE = 0.5
_POLICY_TREES = 12
_POLICY_LEAVES = 6
_POLICY_RIDGE = 30.0
_POLICY_RATE = 0.7
_LONGEST_STEP = 15.0  # the change of a logit for an advantage of one standard deviation
_MOST_DIVERGENCE = 0.05  # Kullback-Leibler, between the policies before and after a step


class Sample:
    """Some agents' decisions in a batch, ready for fitting.

    Attributes:
        binned: Their inputs.
        blocks: For each decision, the number of its stretch of an episode.
    """

    def __init__(self, binned: Binned, blocks: Ints, rng: np.random.Generator) -> None:
        self.binned = binned
        self.blocks = blocks
        self._rng = rng

    def half(self) -> Bools:
        """A random half. A stretch stays whole, since its decisions share their luck."""
        return (self._rng.random(self.blocks[-1] + 1) < 0.5)[self.blocks]


def critic_trees(sample: Sample, errors: Floats) -> tuple[list[Tree], Floats]:
    """Trees that predict part of the critic's errors, and their sum at each decision."""
    unit = np.abs(errors).max() or 1.0  # so that no size of reward strains single precision
    residuals = (errors[:, None] / unit).astype(np.float32)
    ones = np.ones_like(residuals)
    trees = []
    for _ in range(_CRITIC_TREES):
        mean = residuals.mean()
        residuals -= mean
        rows = np.flatnonzero(sample.half())
        tree = fitted(sample.binned, rows, residuals, ones, _CRITIC_LEAVES, _CRITIC_RIDGE)
        reached = tree.reached(sample.binned.inputs)
        counts = sums_by_leaf(reached, ones, tree.size)
        means = sums_by_leaf(reached, residuals, tree.size) / (counts + _CRITIC_RIDGE)
        tree.values[:] = _CRITIC_RATE * means
        residuals -= tree.values[reached]
        tree.values += mean
        trees.append(tree.scaled(unit))
    return trees, errors - unit * residuals[:, 0]


class PolicyStep:
    """One conservative step of a policy, which is built up tree by tree.

    Args:
        chances: `[decisions, options]`, with which the agents chose.
        chosen: `[decisions, choices]`.
        advantages: `[decisions, choices]`, scaled to a standard deviation of 1.
    """

    def __init__(self, chances: Singles, chosen: Ints, advantages: Floats, bounds: Ints) -> None:
        self._chances = chances
        self._bounds = bounds
        self._gradients = _gradients(chances, chosen, advantages, bounds)
        self._weights = chances * (1 - chances)
        self._change = np.zeros_like(chances)  # of the logits, less its mean under `chances`
        self._trees: list[Tree] = []

    def add_new_trees(self, sample: Sample) -> None:
        """Fit each tree to half of the episodes, and trust it as far as the other half agrees."""
        for _ in range(_POLICY_TREES // 2):
            half = sample.half()
            for is_fitted in (half, ~half):
                rows = np.flatnonzero(is_fitted)
                tree = fitted(
                    sample.binned,
                    rows,
                    self._gradients,
                    self._weights,
                    _POLICY_LEAVES,
                    _POLICY_RIDGE,
                )
                self.add(tree, sample.binned.inputs, is_fitted)

    def add(self, tree: Tree, inputs: Singles, is_fitted: Bools | None = None) -> None:
        """Give a tree's leaves their values. `is_fitted` marks the decisions that chose it."""
        reached = tree.reached(inputs)
        cells = reached if is_fitted is None else reached + tree.size * is_fitted
        gradients = sums_by_leaf(cells, self._gradients, 2 * tree.size).reshape(2, tree.size, -1)
        weights = sums_by_leaf(cells, self._weights, 2 * tree.size).reshape(2, tree.size, -1)
        trust = 1.0 if is_fitted is None else _trust(gradients, weights)
        if trust > 0:
            best_values = gradients.sum(axis=0) / (weights.sum(axis=0) + _POLICY_RIDGE)
            tree.values[:] = _POLICY_RATE * trust * best_values
            _move(tree.values, reached, self._chances, self._bounds, self._gradients, self._change)
            self._trees.append(tree)

    def trees(self) -> list[Tree]:
        """The step, shortened if it would change the policy by more than the limit."""
        divergence = 0.5 * np.mean(self._chances * self._change**2, dtype=float) * self._bounds[-1]
        length = min(_LONGEST_STEP, np.sqrt(_MOST_DIVERGENCE / (divergence + 1e-30)))
        return [tree.scaled(length) for tree in self._trees]


def _trust(gradients: Floats, weights: Floats) -> float:
    """The share of a tree's values that is no noise, from sums by node and option.

    The sums come for the decisions that were held out, and then for those that were fitted.
    Tests are chosen where the noise happens to be large, so only decisions that had no part in
    that choice can tell. Their best multiple of the fitted values is 1 if those are right, and 0
    if they are noise. Values from both halves have half the noise, hence the last formula.
    """
    values = gradients[1] / (weights[1] + _POLICY_RIDGE)
    curvature = (values**2 * (weights[0] + _POLICY_RIDGE)).sum()
    multiple = np.clip((values * gradients[0]).sum() / (curvature + 1e-30), 0, 1)
    return float(2 * multiple / (1 + multiple))


@kernel
def advantages_of(
    rewards: Floats, values: Floats, stages: Ints, ended: Bools, discount: float, trace: float
) -> Floats:
    """Generalised advantage estimates (Schulman and others, 2016). That of a cut is 0."""
    advantages = np.zeros(rewards.size)
    for step in range(rewards.size - 1, -1, -1):
        if ended[step]:
            advantages[step] = rewards[step] - values[step]
        elif step + 1 < rewards.size and stages[step + 1] > 0:
            future = values[step + 1] + trace * advantages[step + 1]
            advantages[step] = rewards[step] + discount * future - values[step]
    return advantages


@kernel
def _gradients(chances: Singles, chosen: Ints, advantages: Floats, bounds: Ints) -> Singles:
    gradients = np.empty_like(chances)
    for row in range(len(chances)):
        for choice in range(bounds.size - 1):
            for option in range(bounds[choice], bounds[choice + 1]):
                surprise = (option == chosen[row, choice]) - chances[row, option]
                gradients[row, option] = advantages[row, choice] * surprise
    return gradients


@kernel
def _move(
    values: Singles,
    reached: Ints,
    chances: Singles,
    bounds: Ints,
    gradients: Singles,
    change: Singles,
) -> None:
    """Add a tree to `change`, and take what it explains out of `gradients`."""
    for row in range(reached.size):
        leaf = reached[row]
        for choice in range(bounds.size - 1):
            mean = np.float32(0)
            for option in range(bounds[choice], bounds[choice + 1]):
                mean += chances[row, option] * values[leaf, option]
            for option in range(bounds[choice], bounds[choice + 1]):
                change[row, option] += values[leaf, option] - mean
                gradients[row, option] -= chances[row, option] * (values[leaf, option] - mean)
