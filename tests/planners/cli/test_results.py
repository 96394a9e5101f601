import planners
from planners.cli.results import objective_lines, result_fields


def test_each_estimate_has_its_error_and_each_limit_its_ends_and_price():
    result = planners.Result(
        -9.0,
        controller=None,
        history=(),
        stopped="time_limit",
        settings={"still_gaining": True},
        seconds=1.0,
        estimated=True,
        values=(-5.0, -9.0),
        stderr_by_model=(0.1, 0.2),
        metrics_by_model=({"lost": 1.0}, {"lost": 2.0, "sold": 7.0}),
        metric_stderr_by_model=({"lost": 0.3}, {"lost": 0.4, "sold": 0.5}),
        prices={"lost": 0.25, "sold": None},
    )
    limits = {"constraints": {"lost": [1.0, 2.5000001], "sold": [6.0, None]}}

    lines = objective_lines(result_fields(result, ["calm", "busy"]) | limits)

    ends = "of at least 1 and at most 2.5000001"
    assert lines == {
        "on model 0 (calm)": "-5.00 (an estimate, standard error 0.10)",
        "on model 1 (busy)": "-9.00 (an estimate, standard error 0.20)",
        "metric lost on model 0": f"1.00 (an estimate, standard error 0.30), {ends}",
        "metric lost on model 1": f"2.00 (an estimate, standard error 0.40), {ends}",
        "metric sold on model 1": "7.00 (an estimate, standard error 0.50), of at least 6",
        "price of lost": "0.25 of value for one more unit of slack (an estimate)",
        "price of sold": "not known",
        "still gaining": "yes: a longer --time-limit is likely to bring more",
    }
