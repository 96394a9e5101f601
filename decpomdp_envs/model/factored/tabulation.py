"""From a user's rules to the tables of a network."""

import contextlib
import functools
import itertools
import numbers
import operator
import types
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError, listed, suggestion
from decpomdp_envs.model.factored.network import NO_TABLE, Network
from decpomdp_envs.sparse import Floats

Values = tuple[Any, ...]

_DEEPEST_CALL = 4  # the user's own functions that a rule calls are kept too, this many deep


class Rule:
    """A user's function, with the values that the variables around it had when it was declared.

    Rules are called only when the model is built. By then a loop's variable has moved on, and every
    rule written in the loop would see its last value.
    """

    def __init__(self, function: Callable[..., Any], callers: tuple[Any, ...] = ()) -> None:
        self._function = function
        self._around: dict[int | str, Any] = {}  # by the index of a cell, or the name of a global
        if not isinstance(function, types.FunctionType):
            return
        for index, cell in enumerate(function.__closure__ or ()):
            with contextlib.suppress(ValueError):  # it has no value yet
                self._around[index] = cell.cell_contents
        for name in sorted(_names_in(function.__code__) & function.__globals__.keys()):
            self._around[name] = function.__globals__[name]
        callers += (function,)
        for place, value in self._around.items():
            is_from_same_module = (
                isinstance(value, types.FunctionType) and value.__globals__ is function.__globals__
            )
            if is_from_same_module and value not in callers and len(callers) < _DEEPEST_CALL:
                self._around[place] = Rule(value, callers)

    @property
    def key(self) -> Hashable:
        """A key that is equal for rules that are sure to give the same answers."""
        function = self._function
        if not isinstance(function, types.FunctionType):
            return id(function)
        around = [*self._around.values(), *(function.__defaults__ or ())]
        cells = range(len(function.__closure__ or ()))
        if function.__kwdefaults__ or not all(index in self._around for index in cells):
            around.append(function)
        return id(function.__code__), *(
            value.key if type(value) is Rule else id(value) for value in around
        )

    def as_declared(self) -> Callable[..., Any]:
        """The function, or a copy with the values that were kept if a variable has changed."""
        function = self._function
        if not isinstance(function, types.FunctionType):
            return function
        cells = list(function.__closure__ or ())
        changed = {}
        for place, kept in self._around.items():
            value = kept.as_declared() if type(kept) is Rule else kept
            if isinstance(place, str) and function.__globals__.get(place) is not value:
                changed[place] = value
            elif isinstance(place, int) and cells[place].cell_contents is not value:
                cells[place] = types.CellType(value)
        if not changed and all(map(operator.is_, cells, function.__closure__ or ())):
            return function
        names = function.__globals__ | changed if changed else function.__globals__
        copy = types.FunctionType(function.__code__, names, None, function.__defaults__, (*cells,))
        copy.__kwdefaults__ = function.__kwdefaults__
        return copy


def tabulated(network: Network, values: Sequence[Values], rules: Mapping[int, Rule]) -> Network:
    """Fill in the tables of the nodes that have a rule. `values` are as the rules see them."""
    # A rule that is declared in a loop is called for only the first of the nodes that it serves:
    # the same code, on the same captured objects and domains, gives the same table. A domain's key
    # includes its text, since 1, 1.0 and True are equal but a rule can tell them apart.
    distinct: dict[Hashable, int] = {}
    domain_numbers = [
        distinct.setdefault((domain, repr(domain)), len(distinct)) for domain in values
    ]
    firsts: dict[Hashable, int] = {}
    first_alike = {}
    for v, rule in rules.items():
        node = network.nodes[v]
        parent_domains = [domain_numbers[parent] for parent in node.parents]
        key = (rule.key, domain_numbers[v], network.sizes[v], node.summed, *parent_domains)
        first_alike[v] = firsts.setdefault(key, v)
    cells = sum(network.rows(v) * max(network.sizes[v], 1) for v in firsts.values())
    limits.require_at_most(cells, limits.MAX_ENTRIES, "cells in the tables of its rules")
    tables = {v: _table(network, v, values, rules[v].as_declared()) for v in firsts.values()}
    return network.with_tables(
        [tables[first_alike[v]] if v in rules else NO_TABLE for v in range(len(network.nodes))]
    )


def _table(network: Network, v: int, values: Sequence[Values], rule: Callable[..., Any]) -> Floats:
    node = network.nodes[v]
    rows = network.rows(v)
    arguments = [range(rows)] if node.summed else [values[parent] for parent in node.parents]
    columns = {value: column for column, value in enumerate(values[v])}
    table = np.zeros((rows, max(network.sizes[v], 1)))
    is_term = v in network.terms
    for row, given in enumerate(itertools.product(*arguments)):
        try:
            answer = rule(*given)
        except Exception as error:
            raise ModelError(
                f"{network.place(v, row)} raised {type(error).__name__}: {error}; its rule gets "
                f"one argument for each of its {len(given)} parents, in every combination of values"
            ) from error
        try:
            if is_term:
                table[row, 0] = _number(answer, "a reward")
                continue
            distribution = answer.items() if isinstance(answer, Mapping) else [(answer, 1)]
            for value, probability in distribution:
                if _number(probability, "a probability"):
                    table[row, _column(value, columns)] = probability
        except ModelError as error:
            raise ModelError(f"{network.place(v, row)} gives {error}") from None
    return table


def _number(given: Any, what: str) -> float:
    if type(given) is float or isinstance(given, numbers.Real | np.bool_):
        with contextlib.suppress(OverflowError):
            return float(given)
    raise ModelError(f"{given!r:.80} as {what}, which must be a finite number")


def _column(value: Any, columns: dict[Any, int]) -> int:
    try:
        return columns[value]
    except (KeyError, TypeError):
        known = list(map(repr, columns))
        hint = suggestion(value, map(str, columns)) if isinstance(value, str) else ""
        raise ModelError(
            f"{value!r:.80}, which is not one of its values ({listed(known)})"
            + (hint or "; give one of them, or a dict from values to probabilities")
        ) from None


@functools.lru_cache(maxsize=256)
def _names_in(code: types.CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*map(_names_in, inner))
