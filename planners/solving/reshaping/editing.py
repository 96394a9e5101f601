"""A local search among short deterministic controllers, judged by the whole objective.

The planners improve a controller within a shape, but they give each agent separate rules, and
under a limit they find only those that are best at some price. This search fills both gaps. It
keeps a *draft* about as long as the shortest controller so far, and repeats two steps:

1. *Descending.* One rule of a group changes, or one agent joins another group, while that gains.
2. *Resizing.* A draft that is too long loses a group, or a stage of its ending. One that is short
   enough, but misses the floor, gains a group or such a stage.

A limit counts in the descent as a penalty on its excess. The penalty's price rises while the limit
is broken, and then falls back. So the search crosses the limit again and again, and thereby
trades a costly way to keep it for a cheap one, which no single step within the limit could do.
"""

import math
from collections.abc import Generator, Iterable, Iterator

import numpy as np

from decpomdp_envs import Controller
from planners.runtime.evaluator import NO_RANK, Evaluator, Rank
from planners.runtime.task import Task
from planners.solving.reshaping.drafts import Draft, Edit, differences
from planners.solving.reshaping.shortest import Shortest, listing_length

_EXCURSION = 3  # descents that bring nothing, before it returns to the last draft that did
_PATIENCE = 9  # descents in a row that bring nothing, after which the search ends
_PROGRESS = 0.8  # a descent brings something if it leaves this share of the gap to the floor
_MOST_PASSES = 30  # over the neighbours, in one descent
_HOPED_PASSES = 3  # a descent ends if so many more like the last would not reach the floor
_PRICE_RISE, _PRICE_FALL = 1.2, 2.0
_LEAST_RELIEF = 1e-9  # of the excess over the limits; less is rounding
_LONGEST_UNROLLED = 1000  # the horizon up to which a loop may get an ending
_GROUPS_TRIED = 6  # to join, or to dissolve
_SPLITS_TRIED = 24
_LISTING_WORK = 4  # of tidying a controller and listing it, in evaluations

Steps = Iterator[float]  # the work of each


class Editor:
    """One run of the search, from a deterministic controller with this period or none.

    Attributes:
        least_gap: How near to the floor it has come.
    """

    def __init__(
        self,
        task: Task,
        evaluator: Evaluator,
        shortest: Shortest,
        start: Controller,
        period: int | None,
        rng: np.random.Generator,
    ) -> None:
        self.least_gap = math.inf
        self._task = task
        self._evaluator = evaluator
        self._shortest = shortest
        self._rng = rng
        self._draft = Draft(start, period)
        self._rank = NO_RANK
        self._price = shortest.price
        self._qualified: tuple[Rank, Draft] | None = None  # the best of this descent
        self._prefers_ending = bool(rng.integers(2))  # as the way to grow, for as long as it helps
        self._steps = self._search()

    def step(self) -> float | None:
        """Go on until one more controller is evaluated. Returns the work, or None at the end."""
        return next(self._steps, None)

    def _search(self) -> Steps:
        shortest = self._shortest
        tidy = self._draft._replace(controller=shortest.tidied(self._draft.controller))
        yield from self._take_best([tidy])
        kept: tuple[Rank, Draft] | None = None  # the last draft that became the shortest
        # The least gap to the floor, among the drafts since then that were short enough.
        short_gap = math.inf
        idle = 0
        while idle < _PATIENCE:
            while (spare := (yield from self._spare_lines())) < 0:
                if not (yield from self._take_best(self._smaller())):
                    return
            before = shortest.best
            yield from self._descend(is_shorter=spare > 0)
            if self._qualified is not None:
                self._rank, self._draft = self._qualified
                shortest.offer(self._draft.controller, self._rank)

            may_grow = (yield from self._spare_lines()) > 0
            gap = shortest.gap(self._rank)
            idle += 1
            if shortest.best is not before:
                kept = self._qualified
                short_gap = math.inf
                idle = 0
            elif may_grow and 0 < gap < _PROGRESS * short_gap:
                short_gap = gap
                idle = 0
            else:
                self._prefers_ending = not self._prefers_ending
            if kept is not None and idle % _EXCURSION == _EXCURSION - 1:
                self._rank, self._draft = kept  # a lost convention is seldom found again
            elif not (yield from self._take_best(self._larger() if may_grow else self._smaller())):
                return

    def _descend(self, is_shorter: bool) -> Steps:
        """Take gainful steps until there is none and the limits are kept, or the floor is far.

        A draft that `is_shorter` than the best stops at the floor, since it will shrink anyway.
        """
        shortest = self._shortest
        self._qualified = None
        self._note(self._draft, self._rank)
        for _ in range(_MOST_PASSES):
            before = self._rank
            # The step towards the limits that loses least, with the price at which it would pay.
            repair = (math.inf, self._rank, self._draft)
            for neighbour in self._neighbours():
                if is_shorter and self._qualified is not None:
                    return
                if neighbour is self._draft:
                    continue
                rank = yield from self._ranked(neighbour)
                self._note(neighbour, rank)
                rounding = self._evaluator.rounding(rank.value)
                if self._merit(rank) > self._merit(self._rank) + rounding:
                    self._draft, self._rank = neighbour, rank
                elif (relief := rank.feasibility - self._rank.feasibility) > _LEAST_RELIEF:
                    price = (self._rank.value - rank.value) / relief
                    if price < repair[0]:
                        repair = (price, rank, neighbour)

            gain = self._merit(self._rank) - self._merit(before)
            if shortest.floor.value - self._rank.value > _HOPED_PASSES * gain:
                break
            if self._rank is before:
                if repair[0] == math.inf:
                    break
                price, self._rank, self._draft = repair
                self._price = _PRICE_RISE * max(price, self._price)
        # At a high price no step would ever leave the limits again.
        self._price = min(self._price, shortest.price)
        if self._rank.is_feasible:
            self._price = max(self._price / _PRICE_FALL, shortest.price / _PRICE_FALL**4)

    def _neighbours(self) -> Iterator[Draft]:
        """One step from the draft as it then is: first for each agent, and then for each rule."""
        kinds = self._shortest.kinds
        groups = self._draft.groups()
        for kind in dict.fromkeys(kinds):
            leaders = [group[0] for group in groups if kinds[group[0]] == kind][:_GROUPS_TRIED]
            tables = [self._draft.rules(leader) for leader in leaders]
            for agent in (agent for agent, its_kind in enumerate(kinds) if its_kind == kind):
                for rules in tables:
                    if rules is not self._draft.rules(agent):
                        yield self._draft.with_rules([agent], rules)
        for group, edit in self._edits():
            yield self._draft.edited(group, edit)

    def _edits(self) -> Iterator[tuple[list[int], Edit]]:
        """Each change to a rule that a group may reach. The rules come in random order."""
        draft = self._draft
        tidier = self._shortest.tidier
        reached = tidier.reached(draft.controller)
        groups = draft.groups()
        choices = [tidier.choices(group) for group in groups]
        places = []
        for number, group in enumerate(groups):
            by_original = np.zeros_like(reached[group[0]])
            by_any = np.any([reached[agent] for agent in group], axis=0)
            np.logical_or.at(by_original, draft.originals(), by_any)
            places.append(np.insert(np.argwhere(by_original), 0, number, axis=1))
        for place in self._rng.permutation(np.vstack(places)):
            number, stage, observation, memory = place.tolist()
            group = groups[number]
            for action in np.unique(choices[number][observation]).tolist():
                yield group, Edit(stage, observation, memory, action)
            for next_memory in range(draft.rules(group[0]).memory):
                yield group, Edit(stage, observation, memory, next_memory, is_next_memory=True)

    def _smaller(self) -> Iterator[Draft]:
        """Drafts with a shorter ending, or with fewer groups. Chance decides between the two."""
        draft = self._draft
        kinds = self._shortest.kinds
        groups = draft.groups()
        largest = {kinds[group[0]]: group for group in reversed(groups)}
        spare = [group for group in groups if group is not largest[kinds[group[0]]]]
        if draft.ending and (not spare or self._rng.random() < 0.25):
            yield draft.with_ending(draft.ending - 1, int(self._task.horizon))
        elif len(spare) > 2 * _GROUPS_TRIED:
            yield self._without(spare[3 * len(spare) // 4 :], groups)
        else:
            yield from (self._without([group], groups) for group in spare[-_GROUPS_TRIED:])

    def _without(self, dissolved: list[list[int]], groups: list[list[int]]) -> Draft:
        """The draft in which each of these groups has joined the remaining one most like it."""
        draft = self._draft
        kinds = self._shortest.kinds
        leaving = {group[0] for group in dissolved}
        remaining = [group[0] for group in groups if group[0] not in leaving]
        for group in dissolved:
            leaders = [leader for leader in remaining if kinds[leader] == kinds[group[0]]]
            tables = [draft.rules(leader) for leader in leaders[: 4 * _GROUPS_TRIED]]
            distances = [differences(draft.rules(group[0]), rules) for rules in tables]
            draft = draft.with_rules(group, tables[np.argmin(distances)])
        return draft

    def _larger(self) -> Iterator[Draft]:
        """Drafts with a longer ending, or in which one agent changes a rule for itself alone."""
        draft = self._draft
        horizon = self._task.horizon
        may_end = (
            draft.period is not None
            and 2 * draft.period + draft.ending < horizon <= _LONGEST_UNROLLED
        )
        may_split = len(draft.groups()[0]) > 1
        if may_end and (not may_split or self._prefers_ending):
            yield draft.with_ending(draft.ending + 1, int(horizon))
        elif may_split:
            splits = (
                draft.edited([int(self._rng.choice(group))], edit)
                for group, edit in self._edits()
                if len(group) > 1
            )
            changed = (split for split in splits if split is not draft)
            yield from (split for _, split in zip(range(_SPLITS_TRIED), changed, strict=False))

    def _take_best(self, drafts: Iterable[Draft]) -> Generator[float, None, bool]:
        """Go on from the best of these, even if that loses. Returns whether any has a value."""
        best = (NO_RANK, self._draft)
        for draft in drafts:
            rank = yield from self._ranked(draft)
            if self._merit(rank) > self._merit(best[0]):
                best = (rank, draft)
        self._rank, self._draft = best
        return self._rank != NO_RANK

    def _ranked(self, draft: Draft) -> Generator[float, None, Rank]:
        rank = self._evaluator.rank(draft.controller)
        self.least_gap = min(self._shortest.gap(rank), self.least_gap)
        yield self._shortest.evaluation_work(draft.controller)
        return rank

    def _spare_lines(self) -> Generator[float, None, float]:
        """By how many lines the draft is shorter than the best."""
        controller = self._draft.controller
        lines = listing_length(controller, self._task)
        yield _LISTING_WORK * self._shortest.evaluation_work(controller)
        return self._shortest.lines_to_beat(deterministic=True) - lines

    def _note(self, draft: Draft, rank: Rank) -> None:
        if rank >= self._shortest.floor and (self._qualified is None or rank > self._qualified[0]):
            self._qualified = (rank, draft)

    def _merit(self, rank: Rank) -> float:
        return rank.value + self._price * rank.feasibility
