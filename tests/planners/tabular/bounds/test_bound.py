import math
import signal
from functools import partial

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.published.figures import published_values
from planners.runtime.budget import Budget
from planners.solving.bound import _tabular_bound
from planners.tabular.bounds import lowering, processes, table, tightening
from planners.tabular.maa import occupancy
from planners.tabular.maa.rounds import searches
from planners.tabular.maa.search import AStar
from tests.support import enumerate_optimum, random_controller, random_model

SMALL = [
    ({"actions": (2, 3)}, 2),
    ({"actions": (2, 2), "observations": (2, 1), "discount": 0.7}, 3),
    ({"actions": (2, 2, 2), "observations": (2, 2, 1), "zeros": 0.7}, 2),
    ({"actions": (2, 3, 1, 2), "observations": (1, 2, 2, 1)}, 2),
    ({"actions": (2,), "observations": (2,), "zeros": 0.0}, 3),
    ({"actions": (3, 2), "first_observations": True}, 1),
    ({"actions": (2, 2), "observations": (2, 1), "first_observations": True}, 2),
    ({"actions": (2, 2), "discount": 0.0}, 2),
]


def bound_after(work, model, horizon):
    """What `planners.bound` gives with no time limit, if it may spend this much work."""
    return _tabular_bound(dp.load(model), horizon, Budget(None, work), is_timed=False, jobs=1)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("settings", "horizon"), SMALL)
def test_bound_and_exact_meet_enumeration(settings, horizon, seed):
    model = random_model(seed, **settings)
    optimum = enumerate_optimum(model, horizon)

    found = planners.bound(model, horizon)
    result = planners.solve(model, horizon, planner="exact")

    assert optimum <= found.upper <= optimum + 1e-9
    assert (found.optimal, found.method, found.stopped) == (True, "exact search", "finished")
    assert result.value == pytest.approx(optimum, abs=1e-9)
    assert result.settings["optimal"] is True


def test_the_bound_meets_the_optimum_on_dectiger_5():
    assert planners.bound("dectiger", 5).upper == pytest.approx(7.026451, abs=1e-6)


def test_the_table_starts_as_q_mdp():
    model = dp.load("dectiger")
    start = table.BoundTable(model, 100, Budget(None))
    assert start.proven(start.first_bound(model)) == pytest.approx(-2 + 99 * 20)


@pytest.mark.parametrize(
    ("name", "reached", "target"),
    [("dectiger", 170.91, 350), ("box-pushing", 2433.51, 2453.4), ("mars-rovers", 253.93, 275)],
)
@pytest.mark.slow
def test_bounds_at_horizon_100_are_valid_and_tight(name, reached, target):
    found = bound_after(6e5, name, 100)
    assert reached <= found.upper <= target
    assert (found.method, found.optimal) == ("delayed sharing", False)


class EagerProcesses(processes.Processes):
    """Waits for its processes, since a fast machine would be done before they start."""

    stages_sent = 0

    def _start(self):
        started = super()._start()
        started.result()
        return started

    def _send(self, *arguments):
        self.stages_sent += 1
        return super()._send(*arguments)


@pytest.mark.slow
def test_processes_give_the_same_bound_as_one(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    model = dp.load("dectiger")

    def bounds_and_stages_sent(jobs):
        lowered = table.BoundTable(model, 12, Budget(None, 1.5e6))
        with EagerProcesses(lowered, jobs, worth_starting=1e4) as workers:
            rounds = searches(lowered, occupancy.first_step(model), lambda: -math.inf, workers)
            return [search.upper for search in rounds], workers.stages_sent

    alone, sent_alone = bounds_and_stages_sent(1)
    together, sent_together = bounds_and_stages_sent(2)

    assert together == alone
    assert sent_alone == 0 < sent_together
    assert not list(tmp_path.iterdir())


def tightened(model, horizon, passes=3):
    lowered = table.BoundTable(model, horizon, Budget(None))
    tightener = tightening.Tightener(lowered)
    first = occupancy.first_step(model)
    for _ in range(passes):
        tightener.follow(AStar(lowered, first, 0))
        tightener.tighten(2e4)
    return lowered


@pytest.mark.parametrize("rare", [0.001, 0.3])
@pytest.mark.parametrize("actions", [(2, 2), (2, 2, 2)])
def test_no_entry_falls_below_the_best_policy_from_its_point(actions, rare, monkeypatch):
    monkeypatch.setattr(lowering, "_RARE", rare)
    observations = (2, 2, 1)[: len(actions)]
    model = random_model(3, actions=actions, observations=observations, discount=0.9, zeros=0.5)
    values, first_action = all_tree_values(model, 3)
    before = table.BoundTable(model, 3, Budget(None)).read(0)
    lowered = tightened(model, 3)

    bounds = lowered.read(0) + lowered.scale.offset

    assert (lowered.read(0)[: len(before)] < before - 1e-3).any()
    for point, by_action in enumerate(bounds):
        support, chance = lowered.belief(point)
        worth = values[:, support] @ chance
        for action, upper in enumerate(by_action):
            assert upper >= worth[first_action == action].max() - 1e-9


def all_tree_values(model, horizon):
    """The value `[joint policy tree, state]` of every joint tree, and its first joint action."""
    states = len(model.states)
    counts = tuple(map(len, model.actions))
    values = np.zeros((1,) * model.num_agents + (states,))
    for _ in range(horizon):
        trees = [
            np.indices((count, *[size] * len(seen))).reshape(len(seen) + 1, -1)
            for count, size, seen in zip(counts, values.shape, model.observations, strict=False)
        ]
        longer = np.zeros((*(tree.shape[1] for tree in trees), states))
        for action in np.ndindex(counts):
            chosen = [np.flatnonzero(tree[0] == a) for tree, a in zip(trees, action, strict=True)]
            for state in range(states):
                for p, following, seen, reward in model.outcomes(state, action):
                    after = [t[1 + y, c] for t, y, c in zip(trees, seen, chosen, strict=True)]
                    future = values[..., following][np.ix_(*after)]
                    longer[..., state][np.ix_(*chosen)] += p * (reward + model.discount * future)
        values = longer
    first = np.ravel_multi_index(np.meshgrid(*(t[0] for t in trees), indexing="ij"), counts)
    return values.reshape(-1, states), first.ravel()


PUBLISHED = [
    figure
    for figure in published_values()
    if figure.kind == "optimal" and figure.horizon in (4, 6, 25, math.inf)
]


@pytest.mark.parametrize("figure", PUBLISHED, ids=lambda f: f"{f.model}-{f.horizon}-{f.discount}")
@pytest.mark.slow
def test_a_lowered_table_stays_above_published_optima(figure):
    model = dp.load(figure.model, discount=figure.discount)
    lowered = tightened(model, figure.horizon)
    assert figure.is_reached_by(
        AStar(lowered, occupancy.first_step(model), 0).upper + lowered.scale.offset
    )


def test_an_infinite_horizon_bound_lies_between_a_controller_and_q_mdp():
    model = random_model(1, discount=0.8, first_observations=True)
    reached = planners.solve(model, 4, planner="exact").value
    least_tail = 0.8**4 * model.expected_reward.min() / 0.2
    looping = planners.evaluate(model, random_controller(model, 2, loop_to=0))

    upper = bound_after(2e5, model, math.inf).upper

    assert max(reached + least_tail, looping) <= upper < planners.solve_mdp(model, math.inf).value


def test_with_no_time_limit_the_bound_is_repeatable():
    assert bound_after(2e5, "dectiger", 30).upper == bound_after(2e5, "dectiger", 30).upper


def test_stages_beyond_the_table_fall_back_on_q_mdp(monkeypatch):
    monkeypatch.setattr(table, "_MAX_STAGES", 3)
    found = planners.bound("dectiger", 5)
    assert 5.190812 + 2 * 20 - 1e-6 <= found.upper < 78
    assert not found.optimal


def test_a_huge_horizon_is_extrapolated():
    found = planners.bound("dectiger", 10**9, time_limit=1e-6)
    assert 20e9 - 22 <= found.upper <= 20e9 - 21
    assert (found.method, found.stopped) == ("Q-MDP", "time_limit")


@pytest.mark.parametrize(("limit", "value"), [("MAX_TYPES", 1), ("_MAX_BYTES", 0)])
def test_what_is_too_large_to_search_keeps_a_valid_bound(limit, value, monkeypatch):
    module = "occupancy" if limit == "MAX_TYPES" else "search"
    planners.bound("dectiger", 2)  # kernels read the limits when they are compiled
    monkeypatch.setattr(f"planners.tabular.maa.{module}.{limit}", value)
    found = planners.bound("dectiger", 4)
    assert 4.802755 < found.upper <= 58 + 1e-9
    assert not found.optimal


def test_ctrl_c_keeps_the_bound_so_far(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(tightening.Tightener, "tighten", interrupt)
    run = cli("bound", "dectiger", "--horizon", 100)
    assert run.code == 130
    assert "interrupted" in run.out


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="there is no interval timer")
@pytest.mark.parametrize("run", [planners.bound, partial(planners.solve, planner="exact")])
def test_a_signal_inside_a_kernel_is_a_keyboard_interrupt(run):
    model = dp.load("box-pushing")
    run(model, 4)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)

    def interrupted(delay):
        signal.setitimer(signal.ITIMER_REAL, delay)
        run(model, 50, time_limit=2)

    try:
        for delay in np.linspace(0.01, 0.03, 15):
            with pytest.raises(KeyboardInterrupt):
                interrupted(delay)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def test_the_command_names_the_method(cli):
    fields = cli("bound", "dectiger", "--horizon", 3, "--json").json
    assert fields["upper"] == pytest.approx(5.1908125)
    assert fields["method"] == "exact search"
    assert "exact search" in cli("bound", "dectiger", "--horizon", 3).out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--horizon", "inf"], "discount below 1"),
        (["--horizon", 0], "1 or more"),
        (["--horizon", 3, "--time-limit", 0], "above 0"),
    ],
)
def test_bad_arguments_are_refused(cli, arguments, cause):
    run = cli("bound", "dectiger", *arguments)
    assert run.code == 2
    assert cause in run.err
