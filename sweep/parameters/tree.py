"""Parameters that describe a tree: its links, and a value for each node."""

import collections
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from queuesweep import limits
from queuesweep.errors import InputError, listed, shown, unknown
from queuesweep.grid.coordinates import Attributes, Grid, joined_name
from queuesweep.grid.fields import Field, dims_of
from queuesweep.grid.hashes import Hashes, hash_by_key
from queuesweep.grid.sources import WHOLE, Block
from queuesweep.kernels.machinery.arrays import Integers
from queuesweep.parameters.kind import Kind
from queuesweep.parameters.records import ValueReader, ValueWriter, has_files

# netCDF and xarray take minutes over thousands of scalar coordinates, so a larger tree's result
# leaves them out. Its record still has the values.
_MOST_NODES_WITH_COORDINATES = 100


class Network(Field):
    """The nodes in topological order: each is numbered before the one that it feeds."""

    def __init__(self, name: str, links: Mapping[Any, Any]) -> None:
        if len(links) > limits.NODES:
            raise InputError(f"{name} has {len(links):,} links: a tree can have {limits.NODES:,}")
        for node in (*links, *(node for node in links.values() if node is not None)):
            if isinstance(node, bool) or not isinstance(node, str | int | np.integer):
                raise InputError(
                    f"{name} has the node {shown(node)}: "
                    "a node is a name or a whole number, and feeds one other"
                )
        following = {str(node): str(to) for node, to in links.items() if to not in (None, "")}
        nodes = dict.fromkeys([*map(str, links), *following.values()])
        waiting = collections.Counter(following.values())
        order = [node for node in nodes if not waiting[node]]
        for node in order:
            if node in following:
                waiting[following[node]] -= 1
                if not waiting[following[node]]:
                    order.append(following[node])
        if len(order) < len(nodes):
            cycle = [next(node for node in nodes if waiting[node])]
            while following[cycle[-1]] != cycle[0]:
                cycle.append(following[cycle[-1]])
            raise InputError(
                f"{name} has a cycle through {listed(cycle)}: every path must end at a root"
            )
        self.number = {node: index for index, node in enumerate(order)}
        self.feeds = np.array(
            [self.number[following[node]] if node in following else -1 for node in order], np.int64
        )

    def argument(self, block: Block, over: Sequence[str]) -> Integers:
        return self.feeds[None]

    def peak(self, block: Block = WHOLE) -> float:
        return len(self.feeds)

    def numbered(self, name: str, by_node: Any) -> dict[int, Any]:
        """Checks a mapping from the names of nodes, and returns it by their numbers."""
        if not isinstance(by_node, Mapping):
            raise InputError(
                f"{name} = {shown(by_node)} is not allowed: it must map nodes to values"
            )
        if not self.number and len(by_node) == 1:  # a lone queue has no link to name it
            self.number, self.feeds = {str(*by_node): 0}, np.array([-1])
        for node in by_node:
            if str(node) not in self.number:
                raise unknown("node", node, self.number, where=f"in {name}: it is not in the tree")
        if not self.number:
            raise InputError(f"the tree has no nodes: give it links, or one node in {name}")
        return {self.number[str(node)]: value for node, value in by_node.items()}


class Links(Kind):
    @property
    def allowed(self) -> str:
        return "a mapping from each node to the one that it feeds"

    def bind(
        self, name: str, value: Any, grid: Grid, attrs: Attributes, earlier: dict[str, Field]
    ) -> Field:
        if not isinstance(value, Mapping):
            raise self.refusal(name, value)
        return Network(name, value)

    def read(self, name: str, data: Any, reader: ValueReader) -> Any:
        return data


class _ByNode(Field):
    def __init__(self, fields: dict[int, Field]) -> None:
        self.fields = fields
        self.dims = dims_of(list(fields.values()))

    def argument(self, block: Block, over: Sequence[str]) -> dict[int, Any]:
        return {node: field.argument(block, over) for node, field in self.fields.items()}

    def peak(self, block: Block = WHOLE) -> float:
        return len(self.fields)

    def hashed(self, argument: dict[int, Any]) -> Hashes:
        return hash_by_key({node: self.fields[node].hashed(own) for node, own in argument.items()})

    @property
    def scratch(self) -> int:
        return sum(field.scratch for field in self.fields.values())


@dataclass(frozen=True)
class PerNode(Kind):
    """A value of the kind `item` for some of the nodes that the parameter `network` links.

    A swept value gives a dimension whose name includes that of its node.
    """

    network: str
    item: Kind

    @property
    def allowed(self) -> str:
        return f"a mapping from nodes to {self.item.allowed}"

    @property
    def binds_last(self) -> bool:
        return True

    def bind(
        self, name: str, value: Any, grid: Grid, attrs: Attributes, earlier: dict[str, Field]
    ) -> Field:
        network = earlier[self.network]
        assert isinstance(network, Network)
        values, nodes = network.numbered(name, value), list(network.number)
        fields = {}
        for node, item in values.items():
            described = {"long_name": f"{attrs['long_name']} at {nodes[node]}"}
            fields[node] = self.item.bind(
                joined_name(name, nodes[node]), item, grid, described, earlier
            )
        if len(fields) > _MOST_NODES_WITH_COORDINATES:
            for fixed in [
                key
                for key, given in grid.coords.items()
                if key.startswith(f"{name}_") and not given.source.dims
            ]:
                del grid.coords[fixed]
        return _ByNode(fields)

    def read(self, name: str, data: Any, reader: ValueReader) -> Any:
        if not isinstance(data, Mapping):
            return super().read(name, data, reader)
        if has_files(data, "file"):
            return self._read_file(name, dict(data), reader)
        return {node: self.item.read(f"{name}_{node}", item, reader) for node, item in data.items()}

    def _read_file(self, name: str, table: dict[str, Any], reader: ValueReader) -> dict[str, Any]:
        """Gives each node the column with its name, allowing for letter case and spaces."""
        from queuesweep.tables.words import matching  # slow to import

        links = reader.parameters.get(self.network)
        pairs = links.items() if isinstance(links, Mapping) else ()
        nodes = {str(node) for pair in pairs for node in pair}
        if "column" in table:  # a node's value needs its name, even if it is the only one
            table["columns"] = [table.pop("column")]
        return {
            column if column in nodes else matching(column, list(nodes)) or column: value
            for column, value in self.item.read(name, table, reader).items()
        }

    def write(self, name: str, value: Any, writer: ValueWriter) -> Any:
        return writer.each(name, value, self.item.write)
