"""The neighbours of a routine. Observations and actions are taken to be ordered as declared."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from planners.simple_rules.routines import Occasion, Routine, Routines, Rule

Change = Callable[[Routine], Iterable[Routine]]
RuleChange = Callable[[Rule, int], Iterable[Rule]]  # given the number of actions

PERIODS = (2, 3, 4, 6, 8, 12, 18)  # single steps reach those between and beyond
_ENDINGS = (1, 2, 3, 4, 6, 9)
_MOST_THRESHOLDS, _MOST_ACTIONS = 8, 12  # that are tried at once; nudges reach the others


def spread_actions(actions: int) -> list[int]:
    """The actions, or an even choice of them if they are many."""
    return _spread(actions, _MOST_ACTIONS)


def thresholds(rule: Rule, actions: int) -> Iterator[Rule]:
    """One action for all observations below a threshold, or for all from it on, or for `start`."""
    observations = len(rule) - 1
    for action in spread_actions(actions):
        yield (action,) * len(rule)
        for threshold in _spread(observations, _MOST_THRESHOLDS)[1:]:
            yield (action,) * threshold + rule[threshold:-1] + (action,)
            yield rule[:threshold] + (action,) * (observations - threshold) + rule[-1:]
        yield (*rule[:-1], action)


def ramps(rule: Rule, actions: int) -> Iterator[Rule]:
    """Make up the gap to a target, if the observation is below a threshold: the (s, S) rule of
    inventory control. Each comes with its mirror image, which works off an excess.
    """
    if actions <= 2:
        return
    observations = np.arange(len(rule) - 1)
    levels = _spread(observations.size, _MOST_THRESHOLDS)[1:]
    for threshold, target in itertools.combinations_with_replacement(levels, 2):
        ramp = ((target - observations) * (observations < threshold)).clip(max=actions - 1).tolist()
        yield (*ramp, rule[-1])
        yield (*reversed(ramp), rule[-1])


def nudges(rule: Rule, actions: int) -> Iterator[Rule]:
    """Move one threshold or all of them by one observation, or an action beside one by a step."""
    *body, first = rule
    yield (*body[1:], body[-1], first)
    yield (body[0], *body[:-1], first)
    # A constant rule has its threshold at either end.
    ends = (0, len(body) - 1) if len(set(body)) == 1 else ()
    for observation, action in enumerate(body):
        beside = set(body[max(observation - 1, 0) : observation + 2]) - {action}
        if beside or observation in ends:
            for other in sorted(beside | {max(action - 1, 0), min(action + 1, actions - 1)}):
                yield (*rule[:observation], other, *rule[observation + 1 :])


def of_rule(
    routines: Routines, classes: Sequence[int], occasion: Occasion, changed: RuleChange
) -> Change:
    """Change the rule that these classes share on one occasion, if that ever arises."""
    actions = routines.action_count(classes[0])

    def change(routine: Routine) -> Iterator[Routine]:
        timetable = routine.timetable
        if timetable.period == 1 and occasion in (Occasion.DUE, Occasion.DUE_AT_END):
            return
        if occasion >= Occasion.USUAL_AT_END and not timetable.ending:
            routine = routine.retimed(timetable._replace(ending=max(timetable.period, 2)))
        present = routine.rulebooks[classes[0]].applying()[occasion]
        for rule in changed(present, actions):
            if rule != present:
                yield routine.with_rule(classes, occasion, rule)

    return change


def of_period(routines: Routines) -> Change:
    """Change how often the rules are due, or on which date."""

    def change(routine: Routine) -> Iterator[Routine]:
        timetable = routine.timetable
        present = timetable.period
        if present == 1:
            return
        for step in (-1, 1):
            yield routine.retimed(timetable._replace(date=(timetable.date + step) % present))
        for period in filter(routines.allows, (*PERIODS, present - 1, present + 1)):
            yield routine.retimed(timetable._replace(period=period, date=period - 1))

    return change


def of_ending(routine: Routine) -> Iterator[Routine]:
    """Change how many stages count as the end."""
    timetable = routine.timetable
    if timetable.ending:
        for ending in (*_ENDINGS, timetable.ending + 1):
            yield routine.retimed(timetable._replace(ending=ending))


def _spread(count: int, most: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
