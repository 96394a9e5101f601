import pytest

from decpomdp_envs import InputError
from planners.cli.constraint_flags import parse_constraints

FORMS = [
    *((form, 5.5) for form in ("=5.5", "=..5.5", "<=5.5", " < 5.5", "≤5.5", "=(None, 5.5)")),
    *((form, [22, None]) for form in ("=22..", ">=22", "=>22", ">22", "=22..inf", "=[22,null]")),
    *((form, [-1, 0.5]) for form in ("=-1..0.5", " = -1.0 .. 5e-1", "=[-1, .5]")),
]


@pytest.mark.parametrize(("form", "limit"), FORMS)
def test_each_form_gives_its_ends(form, limit):
    assert parse_constraints([f"lost sales{form}"]) == {"lost sales": limit}


def test_two_flags_may_give_the_two_ends_and_a_name_may_hold_a_sign():
    flags = ["lost<=5", "queue>3=0", "lost>=1"]

    assert parse_constraints(flags) == {"lost": [1, 5], "queue>3": 0}


@pytest.mark.parametrize(
    "flag", ["lost", "=5", "lost=", "lost=2,5", "lost=1-5", "lost=1...5", "lost=1..2..3", "a=1,b=2"]
)
def test_what_is_ambiguous_is_refused_with_the_forms(flag):
    with pytest.raises(InputError, match=r"METRIC=LEAST\.\.MOST"):
        parse_constraints([flag])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["lost=1", "lost=0..2"], "upper limit on 'lost' twice"),
        (["lost=5..1"], "give the lower end first"),
        (["lost=.."], "both ends"),
        (["lost=nan"], "finite"),
    ],
)
def test_ends_that_make_no_limit_are_refused(flags, message):
    with pytest.raises(InputError, match=message):
        parse_constraints(flags)
