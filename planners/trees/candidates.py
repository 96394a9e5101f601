"""The features that a fit may test, and the thresholds at which it may cut them."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from decpomdp_envs.trees.features import NO_ACTION, Feature, FeatureKind
from planners.trees.copies import Roster
from planners.trees.forest import Singles, Tree

BINS = 32  # so a feature has up to 31 thresholds

_MOST_COMBINED = 96  # entries; combinations of more would be too many to try
_SAMPLE = 4000  # decisions, from which spreads are measured


class Candidates:
    """Every feature of one kind of agent, from which each fit draws a few hundred.

    Drawing keeps a fit's cost the same for wide observations. It also keeps noise out: the more
    features a fit tries, the likelier it is that one of them explains the noise by chance. A
    feature is drawn more often if it is plausible, or if trees have used it.
    """

    def __init__(self, roster: Roster, agents: Ints) -> None:
        self._layout = layout = roster.layout
        states: dict[int, Sequence[int]] = {
            layout.last_action: range(NO_ACTION, len(roster.actions[agents[0]])),
            layout.memory: range(roster.memory[agents[0]]),
            layout.agent: agents.tolist(),
        }
        # A large team's or a long list's tests must not crowd out all others.
        self._equalities = {
            Feature(FeatureKind.EQUALS, place, number): min(10.0, 80 / len(numbers))
            for place, numbers in states.items()
            for number in numbers
        }
        self._uses: dict[tuple[int, ...], float] = {}

    def drawn(self, inputs: Singles, count: int, rng: np.random.Generator) -> Ints:
        """Up to `count` features that vary in `inputs`, as rows of five numbers."""
        sample = inputs[rng.integers(len(inputs), size=_SAMPLE)]
        varies = inputs.min(axis=0) < inputs.max(axis=0)
        weights = dict(self._simple(varies)) | dict(self._combined(sample))
        for feature, uses in self._uses.items():
            weights[feature] = weights.get(feature, 0.0) + uses
        features = np.array(list(weights) or [Feature(FeatureKind.VALUE, 0)], np.int32)
        # An exponential race draws without replacement, in proportion to the weights.
        arrivals = rng.exponential(size=len(weights)) / np.array(list(weights.values()))
        return features[np.sort(np.argsort(arrivals)[:count])] if weights else features

    def note_use(self, tree: Tree) -> None:
        """Make the features that a tree tests likelier to be drawn."""
        for feature in np.delete(tree.features, tree.leaves, axis=0).tolist():
            self._uses[tuple(feature)] = self._uses.get(tuple(feature), 0.0) + 0.3

    def _simple(self, varies: Ints) -> Iterator[tuple[tuple[int, ...], float]]:
        layout = self._layout
        for place in np.flatnonzero(varies[: layout.last_action]).tolist():
            yield Feature(FeatureKind.VALUE, place), 10.0 if place < layout.entries else 1.0
        if varies[layout.stage]:
            yield Feature(FeatureKind.VALUE, layout.stage), 100.0
        for feature, weight in self._equalities.items():
            if varies[feature.a]:
                yield feature, weight

    def _combined(self, sample: Singles) -> Iterator[tuple[tuple[int, ...], float]]:
        """Entries of like spread are likely to have the same unit, so they combine best."""
        entries = sample[:, : self._layout.entries]
        spread = entries.std(axis=0, dtype=float)
        # A combination with a flag says no more than two tests would.
        is_graded = ((entries > entries.min(axis=0)) & (entries < entries.max(axis=0))).any(axis=0)
        graded = np.flatnonzero(is_graded)[:_MOST_COMBINED].tolist()

        def likeness(*places: int) -> float:
            spreads = [spread[place] for place in places]
            return (min(spreads) / max(spreads)) ** 3

        for a, b in itertools.combinations(graded, 2):
            yield Feature(FeatureKind.DIFFERENCE, a, b), likeness(a, b)
            yield Feature(FeatureKind.SUM, a, b), 0.1 * likeness(a, b)
        points = [(a, b) for a, b in itertools.pairwise(graded) if b == a + 1]
        for point in points:
            yield Feature(FeatureKind.LENGTH, *point), 3 * likeness(*point)
        for point, other in itertools.combinations(points, 2):
            if point[1] < other[0]:
                yield Feature(FeatureKind.DISTANCE, *point, *other), 5 * likeness(*point, *other)


def thresholds_of(values: Floats) -> Floats:
    """`BINS - 1` rising thresholds with few digits for a sample of a feature, padded with inf."""
    ordered = np.sort(values)
    levels = ordered[np.append(True, ordered[1:] > ordered[:-1])]
    if levels.size > BINS:
        quantiles = ordered[(np.arange(1, BINS) * ordered.size) // BINS]
        levels = np.unique(np.append(quantiles, ordered[-1]))
    lows = levels[:-1]
    gaps = np.diff(levels)
    if np.array_equal(ordered, np.rint(ordered)):
        cuts = lows
    else:
        # The margin keeps a value such as float32's 0.1 clearly on one side of its threshold.
        digits = -np.floor(np.log10(0.8 * gaps)).clip(-20, 20)
        cuts = np.ceil((lows + 0.1 * gaps) * 10**digits) / 10**digits
    return np.append(cuts + 0.0, np.full(BINS - 1 - cuts.size, np.inf))
