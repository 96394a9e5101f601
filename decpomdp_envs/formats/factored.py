"""What an `.npz` file holds of a factored model: its nodes, and each distinct table once."""

import math
from typing import Any

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import checked_discount, whole_number
from decpomdp_envs.model.factored.endings import require_terminal_rules
from decpomdp_envs.model.factored.model import FactoredDecPOMDP
from decpomdp_envs.model.factored.network import Network, Node, require_structure, validated
from decpomdp_envs.model.names import names_of, start_name
from decpomdp_envs.sparse import Floats

FORMAT = "decpomdp-envs factored model"
_COUNTS = ("num_states", "num_agents", "num_terms")


def contents(model: FactoredDecPOMDP) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header, and the arrays by name."""
    network = model._whole
    is_plain = not (model.allowed or model.metrics or model.has_terminal_states)
    header = {
        "format": FORMAT,
        "version": 1 if is_plain else 2,
        "discount": model.discount,
        **{name: getattr(network, name) for name in _COUNTS},
        "shapes": [table.shape for table in network.tables],
        "nodes": [
            node._replace(table=number)._asdict()  # type: ignore[arg-type]
            for node, number in zip(network.nodes, network.table_numbers, strict=True)
        ],
    }
    return header, {"tables": np.concatenate([table.ravel() for table in network.tables])}


def model_from(header: dict[str, Any], numbers: Floats) -> FactoredDecPOMDP:
    """Check what `contents` gave. Damage raises a `ValueError`, `TypeError` or `LookupError`."""
    shapes = [(int(rows), int(columns)) for rows, columns in header["shapes"]]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    tables = list(map(np.reshape, np.split(numbers.astype(float), ends[:-1]), shapes))
    nodes = tuple(_node(stored, tables, len(header["nodes"])) for stored in header["nodes"])
    network = Network(nodes, *(whole_number(header[name], name, minimum=0) for name in _COUNTS))
    if not _has_matching_values(network):
        raise ValueError("the nodes do not fit their counts")
    require_structure(network)
    network = validated(network)
    require_terminal_rules(network)
    return FactoredDecPOMDP(network, checked_discount(header["discount"]))


def _node(stored: dict[str, Any], tables: list[Floats], count: int) -> Node:
    name = stored["name"]
    values = stored["values"]
    parents = tuple(stored["parents"])
    if not isinstance(name, str) or not all(type(p) is int and 0 <= p < count for p in parents):
        raise ValueError("a node has no name, or a parent that does not exist")
    limits.require_at_most(len(values), limits.MAX_VALUES + 1, f"values of {name!r}")
    names = names_of(values, f"the values of {name!r}") if values else ()
    return Node(name, names, parents, tables[stored["table"]], bool(stored["summed"]))


def _has_matching_values(network: Network) -> bool:
    if network.helpers.start > network.helpers.stop:
        return False
    nodes = network.nodes
    states = zip(network.states, network.next_states, strict=True)
    agents = zip(network.first_observations, network.observations, strict=True)
    return (
        all(bool(node.values) != (v in network.terms) for v, node in enumerate(nodes))
        and all(nodes[before].values == nodes[after].values for before, after in states)
        and all(
            nodes[first].values == (*nodes[later].values, start_name(nodes[later].values))
            for first, later in agents
        )
    )
