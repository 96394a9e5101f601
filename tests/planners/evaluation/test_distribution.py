import dataclasses
import pickle

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.evaluation.estimate import ReturnTally
from tests.support import enumerate_returns, random_controller, random_model
from tests.tasks import random_task


def test_quantiles_and_the_tail_agree_with_enumeration():
    model = random_model(0, states=2, actions=(2, 2), discount=0.8)
    controller = random_controller(model, 2, memory=1)
    chances, returns = enumerate_returns(model, controller, 2)
    chances = chances[returns.argsort()]
    returns = np.sort(returns)
    estimate = planners.simulate(model, controller, episodes=100_000)
    below = chances.cumsum()

    for share in (0.01, 0.05, 0.5, 0.9):
        margin = 4 * np.sqrt(share * (1 - share) / 100_000)
        low, high = returns[below.searchsorted([share - margin, share + margin])]
        tail = np.diff(below.clip(max=share), prepend=0) @ returns / share
        assert low - 1e-9 <= estimate.quantile(share) <= high + 1e-9
        assert estimate.tail_mean(share) == pytest.approx(tail, abs=0.05)
    assert estimate.tail_mean(1) == pytest.approx(estimate.mean)
    assert estimate.tail_mean(0) == estimate.quantile(0) >= returns[0] - 1e-9


@pytest.mark.parametrize("view", [None, dp.parallel_env, dp.gym_env, dp.batch_env])
@pytest.mark.slow
def test_the_means_by_stage_are_the_steps_between_exact_values(view):
    model = random_task(1, discount=0.5, ends=True)
    controller = random_controller(model, 3)
    plain = dp.load(model, discount=1)
    estimate = planners.simulate(view(model, 3) if view else model, controller, episodes=3000)

    for metric, means in ((None, estimate.by_stage), *estimate.metrics_by_stage.items()):
        totals = [planners.evaluate(plain, controller, horizon=k, metric=metric) for k in (1, 2, 3)]
        assert means == pytest.approx(np.diff(totals, prepend=0), abs=0.08)
    assert estimate.by_stage @ [1, 0.5, 0.25] == pytest.approx(estimate.mean)
    assert list(estimate.metrics_by_stage) == ["cost"]


def test_beyond_the_limit_the_returns_are_a_uniform_sample(monkeypatch):
    monkeypatch.setattr("planners.evaluation.estimate._KEPT_RETURNS", 2000)
    tally = ReturnTally()
    for batch in np.arange(90_000.0).reshape(-1, 1, 900):
        tally.add(batch, np.zeros(1))

    assert tally.estimate()._distribution.returns.size == 2000
    assert tally.estimate().quantile(0.25) == pytest.approx(22_500, abs=3500)


def test_the_distribution_stays_out_of_the_fields():
    estimate = planners.simulate("dectiger", random_controller(dp.load("dectiger"), 2))
    bare = planners.Estimate(**dataclasses.asdict(estimate))

    assert (bare, hash(bare)) == (estimate, hash(estimate))
    assert pickle.loads(pickle.dumps(estimate)).quantile(0.5) == estimate.quantile(0.5)
    with pytest.raises(dp.InputError, match="no episodes"):
        bare.quantile(0.5)
    with pytest.raises(dp.InputError, match="from 0 to 1"):
        estimate.quantile(95)


def test_rollouts_hold_the_metrics():
    model = random_task(1, ends=True)
    controller = random_controller(model, 3)
    totals = planners.rollouts(dp.parallel_env(model, 3), controller).metrics["cost"].sum(axis=1)

    exact = planners.evaluate(model, controller, metric="cost")
    assert totals.mean() == pytest.approx(exact, abs=4 * totals.std() / totals.size**0.5)


def test_the_command_prints_and_plots_the_quantiles(cli, tmp_path):
    pytest.importorskip("matplotlib")
    planners.solve("dectiger", 3, planner="exact").controller.save(tmp_path / "c.json")
    run = ("simulate", "dectiger", tmp_path / "c.json", "--batched")

    printed = cli(*run, "--json").json
    assert (printed["quantiles"]["0.5"], printed["quantiles"]["0.01"]) == (16, -105)
    assert printed["by_stage"][:2] == [-2, -2]
    assert "1%: -105" in cli(*run, "--plot", tmp_path / "p.svg").out
    assert "mean reward at each stage" in (tmp_path / "p.svg").read_text()
