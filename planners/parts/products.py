"""The mean of a term over several parts, kept up to date while the parts change one at a time.

The term's automaton reads one symbol from each part. Given the probabilities of a part's symbols,
its step is a matrix from states to states, and the term's mean is the product of those matrices.
As in the forward-backward algorithm of hidden Markov models, the partial products are kept from
both ends. A change to one part spoils only the forward products after its step, and the backward
ones before it. So a sweep over all parts in their order costs about two passes in all, and not one
for each part.
"""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.model.factored.independent.coupling import Automaton
from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.budget import Budget
from planners.runtime.compiling import inlined, kernel


class _Trellis(NamedTuple):
    """Layer `k` has the automaton's states before step `k`, and the last those after all steps."""

    features: Floats  # [features of all parts, decisions]
    columns: Ints  # [steps], the feature that is the probability of the step's first symbol
    layer_start: Ints  # [steps + 2], where each layer begins among the states of all layers
    forward: Floats  # [states of all layers, decisions], the weight of the paths to each
    backward: Floats  # [states of all layers, decisions], the mean amount that follows from each


class PartialProducts:
    """The products of one term. The caller changes `features` in place, and then calls `forget`."""

    def __init__(
        self, automaton: Automaton, columns: Ints, features: Floats, budget: Budget
    ) -> None:
        layer_start = np.append(0, automaton.states.cumsum())
        forward, backward = np.empty((2, layer_start[-1], features.shape[1]))
        forward[0] = 1
        backward[layer_start[-2] :] = automaton.amount[:, None]
        self._automaton = automaton
        self._trellis = _Trellis(features, columns, layer_start, forward, backward)
        self._budget = budget
        self._forward_to = 0  # the last layer whose forward products hold
        self._backward_from = len(automaton.spans)  # the first whose backward products hold

    def forget(self, step: int) -> None:
        """Take note that the part which this step reads has changed."""
        self._forward_to = min(self._forward_to, step)
        self._backward_from = max(self._backward_from, step + 1)

    def paid(self) -> Floats:
        """`[decision]`, what the term pays on average."""
        trellis = self._trellis
        layer = self._backward_from  # any would do, since every path crosses each layer once
        self._require(layer, layer)
        states = slice(trellis.layer_start[layer], trellis.layer_start[layer + 1])
        return (trellis.forward[states] * trellis.backward[states]).sum(axis=0)

    def slopes(self, step: int) -> Floats:
        """`[symbol, decision]`, what the term pays on average if that step reads that symbol."""
        self._require(step, step + 1)
        first, end = self._automaton.spans[step]
        symbols = self._automaton.symbol[first:end].max() + 1
        return _slopes(self._automaton, self._trellis, step, symbols)

    def _require(self, forward_to: int, backward_from: int) -> None:
        """Make the forward products hold up to one layer, and the backward ones from another."""
        products = _extend(
            self._automaton,
            self._trellis,
            (self._forward_to, forward_to),
            (backward_from, self._backward_from),
        )
        self._budget.spent += 10 + products / 2000
        self._forward_to = max(self._forward_to, forward_to)
        self._backward_from = min(self._backward_from, backward_from)


@kernel
def _extend(
    automaton: Automaton,
    trellis: _Trellis,
    forward_steps: tuple[int, int],
    backward_steps: tuple[int, int],
) -> int:
    """Carry the products across two ranges of steps. Returns how many products that took."""
    spans, _, source, symbol, target, weight, _ = automaton
    features, columns, layer_start, forward, backward = trellis
    entries = 0
    for step in range(forward_steps[0], forward_steps[1]):
        forward[layer_start[step + 1] : layer_start[step + 2]] = 0
        for entry in range(spans[step, 0], spans[step, 1]):
            before = layer_start[step] + source[entry]
            after = layer_start[step + 1] + target[entry]
            feature = columns[step] + symbol[entry]
            _add_product(forward, after, weight[entry], forward, before, features, feature)
        entries += spans[step, 1] - spans[step, 0]
    for step in range(backward_steps[1] - 1, backward_steps[0] - 1, -1):
        backward[layer_start[step] : layer_start[step + 1]] = 0
        for entry in range(spans[step, 0], spans[step, 1]):
            before = layer_start[step] + source[entry]
            after = layer_start[step + 1] + target[entry]
            feature = columns[step] + symbol[entry]
            _add_product(backward, before, weight[entry], backward, after, features, feature)
        entries += spans[step, 1] - spans[step, 0]
    return entries * features.shape[1]


@kernel
def _slopes(automaton: Automaton, trellis: _Trellis, step: int, symbols: int) -> Floats:
    """Join the forward products before the step with the backward ones after it, by symbol."""
    spans, _, source, symbol, target, weight, _ = automaton
    _, _, layer_start, forward, backward = trellis
    slopes = np.zeros((symbols, forward.shape[1]))
    for entry in range(spans[step, 0], spans[step, 1]):
        before = layer_start[step] + source[entry]
        after = layer_start[step + 1] + target[entry]
        _add_product(slopes, symbol[entry], weight[entry], forward, before, backward, after)
    return slopes


@inlined
def _add_product(
    total: Floats,
    row: int,
    weight: float,
    left: Floats,
    left_row: int,
    right: Floats,
    right_row: int,
) -> None:
    for decision in range(total.shape[1]):
        total[row, decision] += weight * left[left_row, decision] * right[right_row, decision]
