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
    inner = {name: [p for p in own.parents if p in sums] for name, own in sums.items()}
    for name in parents_first(inner, str):
        own, parents = sums[name], []
        amounts = [_amounts(name, own, parent, domains[parent]) for parent in own.parents]
        if own.counted and own.parents and not any(map(any, amounts)):
            raise ModelError(
                f"no parent of the count {name!r} has the value {own.counted[0]!r}; "
                f"{own.parents[0]!r} has {listed(list(map(repr, domains[own.parents[0]].values)))}"
            )
        for parent, adds in zip(own.parents, amounts, strict=True):
            if adds != list(range(len(adds))):
                lookup = dict(zip(domains[parent].values, adds, strict=True))
                parents.append(_unused(f"{name} from {parent}", domains, sums))
                domains[parents[-1]] = domain_of(max(adds) + 1, f"values that {parent!r} adds")
                yield parents[-1], domains[parents[-1]], Link((parent,), Rule(lookup.__getitem__))
            else:
                parents.append(parent)
        most = sum(map(max, amounts)) if own.at_most is None else own.at_most
        domains[name] = domain_of(most + 1, f"values of {name!r}")
        yield name, domains[name], Link(tuple(parents), _capped(most), summed=True)


def _amounts(name: str, own: Sum, parent: str, domain: Domain) -> list[int]:
    if own.counted:
        return [int(value == own.counted[0]) for value in domain.values]
    for value in domain.values:
        if not (is_whole(value) or isinstance(value, bool)) or value < 0:
            raise ModelError(
                f"the total {name!r} cannot add {parent!r}, which has the value {value!r}; it adds "
                "whole numbers from 0 up, so use count, or a helper that gives the amount"
            )
    return list(map(int, domain.values))


def _unused(name: str, *taken: Mapping[str, Any]) -> str:
    while any(name in own for own in taken):
        name += "_"
    return name


def _capped(most: int) -> Rule:
    return Rule(lambda total: min(total, most))
