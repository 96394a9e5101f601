"""What `FactoredBuilder` keeps of each call, and the checks of its arguments."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError
from decpomdp_envs.model.factored.tabulation import Rule, Values
from decpomdp_envs.model.names import Names, count_of, is_list, names_of
from decpomdp_envs.model.tabular.numbering import Numbering


class Domain(NamedTuple):
    """The values of a variable, as rules see them and as the model names them."""

    values: Values
    names: Names


class Link(NamedTuple):
    """A rule with the names of its parents."""

    parents: Names
    rule: Rule | None
    summed: bool = False


def constant(answer: Any) -> Rule:
    """The rule of a node without parents."""
    return Rule(lambda: answer)


def domain_of(given: Any, what: str) -> Domain:
    """Check a count or a list of values."""
    limits.require_at_most(count_of(given, f"the {what}"), limits.MAX_VALUES, what)
    values = Numbering(given, what, limits.MAX_VALUES).ordered
    return Domain(tuple(values), names_of(given, f"the {what}"))


def parents_of(parents: Any, title: str) -> Names:
    """Check a list of names."""
    if not is_list(parents) or not all(isinstance(parent, str) for parent in parents):
        raise ModelError(f"the parents of {title} must be a list of names; got {parents!r:.80}")
    return tuple(map(str, parents))


def link_of(parents: Iterable[str], rule: Any, title: str) -> Link:
    """Check a rule and its parents."""
    names = parents_of(parents, title)
    if not callable(rule):
        raise ModelError(f"the rule of {title} must be a function of its parents; got {rule!r:.80}")
    return Link(names, Rule(rule))
