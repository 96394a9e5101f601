"""Decision trees for tests."""

import numpy as np

from decpomdp_envs.trees.features import Feature, FeatureKind, Inputs
from decpomdp_envs.trees.rules import Branch, Leaf, TreeRules
from tests.support import ROOT

SAMPLE = ROOT / "tests/decpomdp_envs/controllers/samples/trees-v4.json"
AWKWARD = ('a"*/\n<b>&', "$x$ ??/", "\\", "{0}\x1b[31m")


def random_tree(seed, leaves, entries=("w", "x", None, "y", "z"), actions="abcd", memory=3):
    """It has every kind of test and leaf. Thresholds are tenths, so that ties can be arranged."""
    rng = np.random.default_rng(seed)
    inputs = Inputs(len(entries))
    places = [place for place, name in enumerate(entries * 2) if name is not None]

    def choices(options):
        chosen = rng.permutation(np.array(options, object))[: rng.integers(1, len(options) + 1)]
        weights = rng.random(len(chosen)) * (rng.random(len(chosen)) < 0.5)
        weights[0] += 0.1
        return list(zip(chosen, weights / weights.sum(), strict=True))

    def test():
        kind = FeatureKind(rng.integers(len(FeatureKind)))
        if kind == FeatureKind.EQUALS:
            place = rng.choice(list(inputs.words))
            return Feature(kind, place, rng.integers(-1, 2)), 0
        if kind == FeatureKind.VALUE and rng.random() < 0.3:
            return Feature(kind, inputs.stage), rng.integers(10)
        centre = {FeatureKind.LENGTH: 4, FeatureKind.DISTANCE: 6}.get(kind, 0)
        return Feature(kind, *rng.choice(places, 4)), (centre + rng.integers(-1, 3)) / 10

    def node(size):
        if size == 1:
            return Leaf(choices(range(len(actions))), choices([None, *range(memory)]))
        low = rng.integers(1, size)
        return Branch(*test(), node(low), node(size - low))

    return TreeRules(node(leaves), entries, tuple(actions), memory)
