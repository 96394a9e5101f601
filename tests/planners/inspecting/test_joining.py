import itertools
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import decpomdp_envs as dp
import planners
from benchmarks.application_models import order_up_to, supply_chain
from decpomdp_envs.text import agents_title
from planners.inspecting.calendar import chances, to_calendar
from planners.inspecting.joining import Joiner
from planners.inspecting.listing import listings
from tests.support import random_controller

VALUES = list(itertools.product(range(4), [None, 2, 5, 7], ["fog", "sun"]))


def covers(text, value):
    def has(part, value):
        if ends := re.fullmatch(r"(\d+) to (\d+)", part):
            return isinstance(value, int) and int(ends[1]) <= value <= int(ends[2])
        return part in ("any", repr(value))

    fields = zip(text[1:-1].split(", "), value, strict=False)
    return text == "anything" or all(any(has(p, v) for p in f.split(" or ")) for f, v in fields)


@given(st.lists(st.sampled_from(["member", "other", "unreached"]), min_size=32, max_size=32))
def test_the_text_covers_each_member_and_no_other(roles):
    members, others = (
        [k for k, role in enumerate(roles) if role == r] for r in ("member", "other")
    )
    found = Joiner((*map(str, VALUES), "start")).joined([members, others], {*members, *others})
    found = [(text, covered) for text, covered in found if covered[0] in members]

    assert sorted(observation for _, covered in found for observation in covered) == members
    for text, covered in found:
        assert all(covers(text, VALUES[observation]) for observation in covered)
        assert not any(covers(text, VALUES[observation]) for observation in others)


def test_plain_names_are_joined_and_stay_clear():
    joiner = Joiner(("0", "1", "2", "3", "low or high", "start"))
    assert joiner.joined([[0, 1, 2, 4]], {3}) == [("0 to 2 or 'low or high'", [0, 1, 2, 4])]
    assert agents_title(range(5), names="abcde") == "a, b, c, d and e"


def test_an_ordering_rule_reads_as_ranges_of_the_stock(cli, tmp_path):
    order_up_to(5, 4).save(tmp_path / "c.json")
    dp.save(supply_chain(), tmp_path / "chain.npz")
    run = ("show", tmp_path / "c.json", "--model", tmp_path / "chain.npz")

    text = cli(*run).out
    rules = cli(*run, "--json").json["rules"]

    assert re.search(r"\(1 to 2, any\) +3 ", text)
    assert text.count("%") == 10 < sum(map(len, rules))


def test_the_calendar_has_each_action_as_often_as_episodes_do():
    model = dp.load("k-out-of-4")
    controller = random_controller(model, 5)
    groups, found = chances(listings(controller, model))
    taken = planners.rollouts(dp.parallel_env(model, 5), controller, episodes=4000).actions

    assert groups == [[0], [1], [2], [3]]
    for action, name in enumerate(model.actions[0]):
        shares = (np.array(list(taken.values())) == action).mean(axis=1)
        assert found[name] == pytest.approx(shares, abs=0.035)


def test_the_calendar_is_one_page_with_names_as_text(cli, tmp_path):
    pytest.importorskip("matplotlib")
    model = dp.load("k-out-of-4")
    random_controller(model, 100, memory=1).save(tmp_path / "c.json")
    cli("show", tmp_path / "c.json", "--model", "k-out-of-4", "--calendar", tmp_path / "c.png")
    listed = listings(random_controller(model, 100, memory=1), model)

    page = ElementTree.fromstring(to_calendar(listed, ["<b>$x$", *"bcd"], "svg", False))

    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")
    assert float(page.get("height").removesuffix("pt")) <= 842
    assert "<b>$x$" in page.itertext()
    assert "--model" in cli("show", tmp_path / "c.json", "--calendar", "c.png").err
