"""Finding the runs of stages that repeat."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

_LONGEST_PERIOD = 64


class Fold(NamedTuple):
    """`period` stages from `first`, gone through `rounds` times."""

    first: int
    period: int
    rounds: int

    @property
    def end(self) -> int:
        """The stage after the last round."""
        return self.first + self.period * self.rounds

    def stages(self, offset: int) -> range:
        """The stage at `offset` within each round."""
        return range(self.first + offset, self.end, self.period)


def stages_text(stages: range) -> str:
    """Stages for people: "4", "4, 7" or "4, 7, ..., 97"."""
    shown = stages if len(stages) <= 3 else (stages[0], stages[1], "...", stages[-1])
    return ", ".join(map(str, shown))


def folds(stages: Sequence[Hashable], first: int = 0, end: int | None = None) -> list[Fold]:
    """Cover the stages from `first` to `end` with folds, each saving as many as it can."""
    names: dict[Hashable, int] = {}
    codes = [names.setdefault(stage, len(names)) for stage in stages[:end]]
    result = []
    while first < len(codes):
        best = Fold(first, 1, 1)
        for period in range(1, min(_LONGEST_PERIOD, (len(codes) - first) // 2) + 1):
            reach = first + period
            while reach < len(codes) and codes[reach] == codes[reach - period]:
                reach += 1
            fold = Fold(first, period, (reach - first) // period)
            if fold.end - fold.period > best.end - best.period:
                best = fold
        result.append(best)
        first = best.end
    return result


def repeats(rules: Sequence[frozenset[Any]], first: int, end: int) -> list[range]:
    """Divide the stages from `first` to `end` into ranges, each of which one set of rules serves.

    They are the stages of the folds, and then spread to the stages on either side that need no
    other rule. Early stages often differ from a loop only by what cannot be observed yet.
    """
    found = folds(rules, first, end)
    alone = {fold.first for fold in found if fold.rounds == 1}
    ranges = []
    for fold in found:
        for offset in range(fold.period if fold.rounds > 1 else 0):
            stages = fold.stages(offset)
            members = list(stages)
            for step, stage in ((-fold.period, stages[0]), (fold.period, stages[-1])):
                while stage + step in alone and rules[stage + step] <= rules[stages[0]]:
                    stage += step
                    alone.remove(stage)
                    members.append(stage)
            ranges.append(range(min(members), max(members) + 1, fold.period))
    ranges += [range(stage, stage + 1) for stage in alone]
    return sorted(ranges, key=lambda stages: stages.start)
