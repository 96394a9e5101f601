"""Counts and totals as nodes of a network."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

from decpomdp_envs.errors import ModelError, is_whole, listed
from decpomdp_envs.model.factored.declarations import Domain, Link, domain_of
from decpomdp_envs.model.factored.network import parents_first
from decpomdp_envs.model.factored.tabulation import Rule
from decpomdp_envs.model.names import Names


class Sum(NamedTuple):
    """A declared count or total."""

    parents: Names
    counted: tuple[Hashable, ...]  # the value to count, or none to add the values up
    at_most: int | None


def sum_nodes(
    sums: dict[str, Sum], domains: dict[str, Domain]
) -> Iterator[tuple[str, Domain, Link]]:
    """A node for each sum, and one for each parent whose value is not what it adds."""
    inner_sums = {
        name: [parent for parent in declared.parents if parent in sums]
        for name, declared in sums.items()
    }
    for name in parents_first(inner_sums, str):
        declared = sums[name]
        amounts = [_amounts(name, declared, parent, domains[parent]) for parent in declared.parents]
        if declared.counted and declared.parents and not any(map(any, amounts)):
            example = declared.parents[0]
            raise ModelError(
                f"no parent of the count {name!r} has the value {declared.counted[0]!r}; "
                f"{example!r} has {listed(list(map(repr, domains[example].values)))}"
            )
        # A summed node adds the positions of its parents' values. Where a position is not the
        # amount to add, a helper in between translates it.
        addends = []
        for parent, adds in zip(declared.parents, amounts, strict=True):
            if adds == list(range(len(adds))):
                addends.append(parent)
                continue
            helper = _unused(f"{name} from {parent}", domains, sums)
            domains[helper] = domain_of(max(adds) + 1, f"values that {parent!r} adds")
            amount_of = dict(zip(domains[parent].values, adds, strict=True))
            yield helper, domains[helper], Link((parent,), Rule(amount_of.__getitem__))
            addends.append(helper)
        most = sum(map(max, amounts)) if declared.at_most is None else declared.at_most
        domains[name] = domain_of(most + 1, f"values of {name!r}")
        yield name, domains[name], Link(tuple(addends), _capped(most), summed=True)


def _amounts(name: str, declared: Sum, parent: str, domain: Domain) -> list[int]:
    """What each value of `parent` adds to the sum."""
    if declared.counted:
        return [int(value == declared.counted[0]) for value in domain.values]
    for value in domain.values:
        if not (is_whole(value) or isinstance(value, bool)) or value < 0:
            raise ModelError(
                f"the total {name!r} cannot add {parent!r}, which has the value {value!r}; it adds "
                "whole numbers from 0 up, so use count, or a helper that gives the amount"
            )
    return list(map(int, domain.values))


def _unused(name: str, *taken: Mapping[str, Any]) -> str:
    while any(name in names for names in taken):
        name += "_"
    return name


def _capped(most: int) -> Rule:
    return Rule(lambda total: min(total, most))
