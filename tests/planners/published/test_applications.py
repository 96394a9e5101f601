"""The published scores of the maintenance and traffic built-ins."""

import decpomdp_envs as dp
import planners
from planners.published.applications import published_application_values, team_size


def test_each_figure_is_found_for_its_own_model():
    small = [figure for figure in published_application_values() if team_size(figure) <= 4]

    for figure in small[::3]:
        model = dp.load(figure.model, figure.discount, figure.params)
        assert planners.reference(model, figure.horizon) == figure
        assert model.num_agents == team_size(figure)


def test_a_figure_comes_with_its_error_and_its_caveat():
    lights = planners.reference("traffic-lights", 40)
    cracks = planners.reference(dp.load("fatigue", 0.95, {"campaign": True}), 30)

    assert (str(lights), lights.half_width) == ("-14.90 ± 2.16", 2.16)
    assert "centralised" in lights.caveat
    assert (str(cracks), cracks.half_width) == ("-27.4", None)
    assert all(words in cracks.caveat for words in ("plot", "regenerated", "not an expected"))


def test_another_discount_or_other_costs_have_no_figure():
    assert planners.reference(dp.load("k-out-of-4", 0.8), 20).value == -144.31
    assert planners.reference("k-out-of-4", 20) is None
    assert planners.reference(dp.load("k-out-of-4", 0.8, {"call_out": 0}), 20) is None
