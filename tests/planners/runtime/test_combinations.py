"""Every combination in the table of support, against enumeration on small random models."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.diagnosis.best_response import responded
from planners.runtime import method as methods
from planners.runtime.objective import checked_objective
from planners.runtime.support import SUPPORT, Need
from planners.runtime.task import Task
from tests.support import first_situations
from tests.tasks import deterministic_controllers

EFFORTS = {"tables": 0.01, "parts": 0.3, "samples": 0.01}
INFINITE = {Need.INFINITE_HORIZON}
MEASURES = [
    set(),
    {Need.RISK_AVERSE},
    {Need.RISK_SEEKING},
    INFINITE,
    INFINITE | {Need.RISK_AVERSE},
    INFINITE | {Need.RISK_SEEKING},
    INFINITE | {Need.AVERAGE},
    INFINITE | {Need.NO_DISCOUNT},
]
EXTRAS = [Need.CONSTRAINTS, Need.WORST_CASE, Need.SHARING]
REQUESTS = [
    frozenset(measure | set(extras))
    for measure in MEASURES
    for count in range(len(EXTRAS) + 1)
    for extras in itertools.combinations(EXTRAS, count)
]


@functools.cache
def machines(seed, ends, paying_use=False):
    """Two agents with a machine each. If it is `paying_use`, the metric is its reward."""
    rng = np.random.default_rng(seed)
    builder = dp.FactoredBuilder(discount=1.0 if ends else 0.5)

    def chances(parents):
        table = rng.uniform(0.1, 0.9, size=[2] * len(parents))
        return parents, lambda *values: {0: table[values], 1: 1 - table[values]}

    def amounts(parents, table):
        return parents, lambda *values: table[values]

    for agent in ("left", "right"):
        machine = f"{agent} machine"
        builder.state(machine, 2, start=0)
        builder.agent(agent, 2, 2)
        builder.transition(machine, *chances([machine, agent]))
        builder.observation(agent, *chances([f"{machine}'"]))
        pay = amounts([agent, f"{machine}'"], rng.normal(size=(2, 2)) * [[0.5], [2]])
        use = amounts([agent, machine], rng.random((2, 2)) + np.c_[0:2])
        builder.reward(*(use if paying_use else pay))
        builder.metric("use", *use)
    if ends:
        builder.terminal(["left machine"], lambda condition: condition == 1)
    return builder.build()


def steps_of(model, controller):
    """The chain's first distribution, and the source, target, chance and reward of its steps."""
    tables = controller.tables
    outcomes = functools.cache(model.outcomes)
    first = {(0, state, seen, (0, 0)): chance for chance, state, seen in first_situations(model)}
    nodes = list(first)
    numbers = {node: number for number, node in enumerate(nodes)}
    steps = []
    for source, (stage, state, seen, memory) in enumerate(nodes):  # the list grows meanwhile
        if stage is None or (model.terminal is not None and model.terminal[state]):
            steps.append((source, source, 1.0, 0.0))
            continue
        later = stage + 1 if stage + 1 < controller.stages else controller.loop_to
        rows = [tables[agent][stage, seen[agent], memory[agent]] for agent in range(2)]
        for left, right in itertools.product(*(map(tuple, np.argwhere(row)) for row in rows)):
            actions, held = zip(left, right, strict=True)
            for chance, following, observed, reward in outcomes(state, actions):
                node = (later, following, observed, held)
                if node not in numbers:
                    numbers[node] = len(nodes)
                    nodes.append(node)
                chosen = rows[0][left] * rows[1][right]
                steps.append((source, numbers[node], chosen * chance, reward))
    return np.array([first.get(node, 0.0) for node in nodes]), *map(
        np.array, zip(*steps, strict=True)
    )


def plain_value(model, controller, horizon, risk=0.0, average=False):
    """Back up the values of the chain, for as many decisions as make a difference."""
    first, source, target, chance, reward = steps_of(model.flatten(), controller)
    if average:  # staying put half of the time keeps the average, and removes any period
        mass = first
        for _ in range(3000):
            mass = (mass + np.bincount(target, mass[source] * chance, mass.size)) / 2
        return mass[source] @ (chance * reward)
    values = np.zeros(first.size)
    for decision in reversed(range(min(horizon, 45 if model.discount < 1 else 300))):
        returns = model.discount**decision * reward + values[target]
        if risk:
            values = np.log(np.bincount(source, chance * np.exp(risk * returns))) / risk
        else:
            values = np.bincount(source, chance * returns)
    return math.log(first @ np.exp(risk * values)) / risk if risk else first @ values


class Judged(NamedTuple):
    controller: dp.Controller
    values: list  # on each model
    uses: list


class Request:
    """A task with these needs, and all its deterministic controllers without memory."""

    def __init__(self, needs):
        number = REQUESTS.index(needs)
        self.seeds = [number, 100 + number][: 2 if Need.WORST_CASE in needs else 1]
        self.ends = Need.NO_DISCOUNT in needs
        self.models = [machines(seed, self.ends) for seed in self.seeds]
        self.horizon = math.inf if Need.INFINITE_HORIZON in needs else 2
        self.average = Need.AVERAGE in needs
        self.risk = (Need.RISK_SEEKING in needs) / 2 - (Need.RISK_AVERSE in needs) / 2
        stages, loop_to = (1, 0) if self.horizon == math.inf else (2, None)
        teams = deterministic_controllers(self.models[0], stages, loop_to)
        if Need.SHARING in needs:
            teams = [team for team in teams if np.array_equal(*team.tables)]
        self.enumerated = list(map(self.judged, teams))

        # The limits leave some room around a controller in the middle, so that one tends to bind.
        by_use = sorted(self.enumerated, key=lambda judged: max(judged.uses))
        self.middle = by_use[len(by_use) // 2]
        self.least, self.most = -math.inf, math.inf
        self.keywords = {"constraints": None, "risk": self.risk, "average": self.average}
        if Need.CONSTRAINTS in needs:
            self.least, self.most = 0.94 * min(self.middle.uses), 1.06 * max(self.middle.uses)
            self.keywords["constraints"] = {"use": (self.least, self.most)}

    def judged(self, controller):
        value = functools.partial(plain_value, horizon=self.horizon, average=self.average)
        values = [value(model, controller, risk=self.risk) for model in self.models]
        uses = [value(machines(seed, self.ends, True), controller) for seed in self.seeds]
        return Judged(controller, values, uses)

    def keeps_limits(self, judged, room=-1e-9):
        return (
            self.least * (1 + room)
            <= min(judged.uses)
            <= max(judged.uses)
            <= self.most * (1 - room)
        )

    def best_value(self, room=0.0, teammate=None):
        return max(
            min(judged.values)
            for judged in self.enumerated
            if self.keeps_limits(judged, room)
            and (teammate is None or np.array_equal(judged.controller.tables[1], teammate))
        )


request_for = functools.cache(Request)


def cases():
    """The quick tests take the combinations of the finite horizon on tables."""
    for method, needs in itertools.product(["tables", "parts", "samples", "bound"], REQUESTS):
        if needs <= SUPPORT[method].needs:
            functions = ["bound"] if method == "bound" else ["solve", "best_response"]
            for function in functions if Need.SHARING not in needs else set(functions) & {"solve"}:
                words = [function, method, *sorted(need.name.lower() for need in needs)]
                is_quick = method == "tables" and Need.INFINITE_HORIZON not in needs
                marks = [] if is_quick else [pytest.mark.slow]
                yield pytest.param(function, method, needs, id="-".join(words), marks=marks)


@pytest.mark.parametrize(("function", "method", "needs"), list(cases()))
def test_each_supported_combination_agrees_with_enumeration(function, method, needs, monkeypatch):
    request = request_for(needs)
    if function == "bound":
        found = planners.bound(request.models, request.horizon, jobs=1, **request.keywords)
        assert request.best_value() - 1e-9 <= found.upper < math.inf
        return
    # Models this small would otherwise always get tables.
    if method != "tables":
        monkeypatch.setattr(methods, "FEW_ENTRIES", 0)
        monkeypatch.setattr(methods, "FLAT_ENTRIES", 0)
    if method == "samples":
        monkeypatch.setattr(methods, "parts_of", lambda model: None)
    models = [model.flatten() if method == "tables" else model for model in request.models]

    effort = EFFORTS[method]
    if method == "samples" and request.risk and {Need.CONSTRAINTS, Need.WORST_CASE} <= needs:
        effort = 1 / 8  # the priced searches are only guides here, and need a second epoch
    teammate = None
    if function == "solve":
        shared = Need.SHARING in needs
        search = {"memory": 2, "shared": shared, "options": {"effort": effort}, "jobs": 1}
        result = planners.solve(models, request.horizon, **search, **request.keywords)
        assert result.settings["method"] == method
        assert not shared or np.array_equal(*result.controller.tables)
    else:
        given = request.middle.controller
        teammate = given.tables[1]
        objective = checked_objective(models, **request.keywords)
        task = Task(models[0], request.horizon, objective=objective, initial=given, effort=effort)
        result = responded(task, 0)
        assert all(
            np.array_equal(stage, teammate[min(number, given.stages - 1)])
            for number, stage in enumerate(result.controller.tables[1])
        )

    judged = request.judged(result.controller)
    assert result.estimated == (method == "samples")
    errors = 1e-7 + 4.5 * np.array(result.stderr_by_model or [result.stderr])
    assert (np.abs(np.subtract(result.values or result.value, judged.values)) <= errors).all()
    assert result.value == min(result.values or [result.value])
    for metrics, stderr, use in zip(
        result.metrics_by_model, result.metric_stderr_by_model, judged.uses, strict=True
    ):
        assert metrics["use"] == pytest.approx(use, abs=1e-7 + 4.5 * stderr["use"])
    assert request.keeps_limits(judged)
    # A search from samples keeps a margin from each limit, and cannot tell near values apart.
    room, slack = (0.05, 0.1) if method == "samples" else (0.0, 1e-6)
    assert min(judged.values) >= request.best_value(room, teammate) - slack
