"""A network's nodes in layers, each of which is drawn with a few operations on arrays."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Floats, Ints, SparseRows

BatchShape = tuple[int, ...]  # of the episodes: one axis, or none for a single episode


class Layers:
    """Nodes in layers, each of which reads only the `given` nodes and earlier layers.

    An array of values has a row for each given node, then for each layer's nodes, and last a row
    of ones.
    """

    def __init__(self, network: Network, given: list[int], drawn: list[int]) -> None:
        self.network = network
        self.tables = {
            number: _DrawTable(network.tables[number])
            for number in {network.table_numbers[v] for v in drawn}
        }
        depth = dict.fromkeys(given, 0)
        layers = defaultdict(list)
        for v in drawn:
            depth[v] = 1 + max((depth[parent] for parent in network.nodes[v].parents), default=0)
            layers[depth[v], self.tables[network.table_numbers[v]].width].append(v)
        groups = [
            group for key in sorted(layers) for group in grouped(network, sorted(layers[key]))
        ]
        in_order = given + [v for group in groups for v in group]
        self.place = {v: place for place, v in enumerate(in_order)}
        self.layers = [NodeLayer(self, nodes) for nodes in groups]

    def places(self, nodes: Sequence[int]) -> Ints:
        """The rows of these nodes in an array of values."""
        return np.array([self.place[v] for v in nodes], np.int64)

    def empty(self, shape: BatchShape) -> Ints:
        """A new array of values, in which only the last row is set."""
        values = np.empty((len(self.place) + 1, *shape), np.int16)
        values[-1] = 1
        return values

    def draw(self, values: Ints, rng: np.random.Generator) -> Ints:
        """Fill in the drawn nodes' rows of `values`, whose given rows are set."""
        for layer in self.layers:
            layer.draw(values, rng)
        return values


class _DrawTable:
    """Distributions in rows of one `width`, a power of two.

    A random 32-bit number picks the first entry whose `limit` it does not exceed.
    """

    def __init__(self, table: Floats) -> None:
        rows = SparseRows.of(table)
        self.width = 1 << int(np.diff(rows.row_start).max() - 1).bit_length()
        self.outcome, cumulative = rows.padded(self.width)
        self.limit = (np.ceil(cumulative * 2**32) - 1).astype(np.uint32)


class Rows:
    """Finds the first entry of some nodes' rows, in their tables laid end to end.

    That entry is a weighted sum of the parents' values, plus the start of the node's table. The
    start is the weight of the row of ones, which also pads the shorter lists of parents.
    """

    def __init__(self, layers: Layers, nodes: list[int], width: int) -> None:
        network = layers.network
        first_entry = dict[int, int]()
        total = 0
        most = 1 + max(len(network.nodes[v].parents) for v in nodes)
        self.parents = np.full((most, len(nodes)), len(layers.place))
        strides = np.zeros((most, len(nodes)), np.int64)
        for k, v in enumerate(nodes):
            number = network.table_numbers[v]
            parents = network.nodes[v].parents
            if number not in first_entry:
                first_entry[number] = total
                total = total + width * len(network.tables[number])
            self.parents[: len(parents), k] = [layers.place[parent] for parent in parents]
            strides[: len(parents), k] = np.multiply(network.strides[v], width)
            strides[-1, k] = first_entry[number]
        self.nodes = nodes
        self.table_numbers = list(first_entry)
        self.strides: Ints = strides.astype(np.int16 if total < 2**15 else np.int64)

    def rows(self, values: Ints) -> Ints:
        """For each node and episode, the first entry of the row that its parents pick."""
        strides = self.strides if values.ndim == 1 else self.strides[..., None]
        parts = values.take(self.parents, 0) * strides
        return np.add.reduce(parts, 0, parts.dtype).astype(np.intp)


class Terms(Rows):
    """Some terms, whose amounts are `rewards.take(rows(values))`."""

    def __init__(self, layers: Layers, nodes: list[int]) -> None:
        super().__init__(layers, nodes, 1)
        self.rewards = np.concatenate(
            [layers.network.tables[number][:, 0] for number in self.table_numbers]
        )


class NodeLayer(Rows):
    """Nodes that do not read each other, and whose tables have one width."""

    def __init__(self, layers: Layers, nodes: list[int]) -> None:
        width = layers.tables[layers.network.table_numbers[nodes[0]]].width
        super().__init__(layers, nodes, width)
        tables = [layers.tables[number] for number in self.table_numbers]
        self.limit = np.concatenate([table.limit.ravel() for table in tables])
        self.outcome = np.concatenate(
            [table.outcome.ravel() for table in tables], dtype=np.int16, casting="same_kind"
        )
        self.span = slice(layers.place[nodes[0]], layers.place[nodes[-1]] + 1)
        self.long_strides = [width >> level for level in range(1, width.bit_length() - 1)]
        self.is_sure = width == 1

    def draw(self, values: Ints, rng: np.random.Generator) -> None:
        """Write the nodes' values, by bisecting all their rows in step."""
        entries = self.rows(values)
        if not self.is_sure:
            bits = np.asarray(rng.bit_generator.random_raw((entries.size + 1) // 2), "<u8")
            numbers = bits.view("<u4")[: entries.size].reshape(entries.shape)
            for stride in self.long_strides:
                entries += stride * (self.limit[stride - 1 :].take(entries) < numbers)
            entries += self.limit.take(entries) < numbers
        self.outcome.take(entries, None, values[self.span], "clip")


def grouped(network: Network, nodes: Sequence[int]) -> list[list[int]]:
    """The nodes in groups with about as many parents, so that few are padded with many."""
    groups = defaultdict(list)
    for v in nodes:
        groups[max(len(network.nodes[v].parents), 7).bit_length()].append(v)
    return list(groups.values())
