"""Bulk loading of a binary tree, for DSTree and iSAX2+.

Nodes are split on the rows' summaries alone, and the rows themselves move once, when the leaves are laid out. If a
node's summaries are too many to hold, its next levels are grown on a sample, its rows stream through them, and
each part is loaded in the same way. Only the leaves are kept: a query is bounded against all of them at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prosknn.index.clustering import group
from prosknn.index.interface import Partition
from prosknn.index.source import Source, block_rows, draw
from prosknn.settings import Runtime
from prosknn.threads import for_blocks

HELD_ROWS = 2**16  # whose summaries a thread holds at a time
_FEWEST_SAMPLED = 32  # rows of a sample that a split may rest on


class Split(NamedTuple):
    feature: int
    threshold: float  # rows at or above it go right; there must be some on each side
    split_state: np.ndarray  # of both children


class Node(NamedTuple):
    members: np.ndarray
    split_state: np.ndarray


class _Fork(NamedTuple):
    node: int
    split: Split
    left: int  # the right child is the next node


@dataclass(frozen=True)
class BulkLoader:
    source: Source
    leaf_size: int
    summarise: Callable[[np.ndarray], np.ndarray]  # rows' values to (rows, features)
    choose_split: Callable[[np.ndarray, np.ndarray], Split | None]  # of summaries and state; None if all are alike

    def partition(self, root_split_state: np.ndarray, rng: np.random.Generator, runtime: Runtime) -> Partition:
        leaves = self._load(Node(np.arange(len(self.source), dtype=np.int32), root_split_state), rng, runtime)
        return Partition([leaf.members for leaf in leaves], np.stack([leaf.split_state for leaf in leaves]))

    def _load(self, node: Node, rng: np.random.Generator, runtime: Runtime) -> list[Node]:
        size = len(node.members)
        if size <= self.leaf_size:
            return [node]
        sample = node.members[draw(rng, size, HELD_ROWS)]
        summaries = self._for_rows(sample, self.summarise, runtime, "Summarising rows")
        if len(sample) == size:
            ends = self._grow(summaries, node.split_state, self.leaf_size)[1].values()
            return [leaf for end in ends for leaf in self._cut(Node(sample[end.members], end.split_state))]

        # Aim at parts that can be held whole, with room for the sample's error.
        aim = max(self.leaf_size, HELD_ROWS // 2) * len(sample) // size
        forks, sampled = self._grow(summaries, node.split_state, max(aim, _FEWEST_SAMPLED))
        if not forks:
            return self._cut(node)
        del summaries
        reached = self._for_rows(
            node.members, lambda values: _descend(self.summarise(values), forks), runtime, "Assigning rows to leaves"
        )
        members = group(node.members, reached, max(sampled) + 1)
        parts = [Node(members[number], end.split_state) for number, end in sampled.items()]
        leaves: list[list[Node]] = [[] for _ in parts]
        generators, alone = rng.spawn(len(parts)), Runtime(n_jobs=1)

        def load_part(block: slice) -> None:
            leaves[block.start] = self._load(parts[block.start], generators[block.start], alone)

        for_blocks(load_part, len(parts), 1, runtime, "Splitting large leaves")
        return [leaf for part in leaves for leaf in part]

    def _grow(self, summaries: np.ndarray, split_state: np.ndarray, size: int) -> tuple[list[_Fork], dict[int, Node]]:
        """Split down to `size` summaries. Returns the forks, parents first, and the nodes that end, by number."""
        forks: list[_Fork] = []
        ends, open_nodes = {}, [(0, Node(np.arange(len(summaries)), split_state))]
        while open_nodes:
            number, node = open_nodes.pop()
            split = self.choose_split(summaries[node.members], node.split_state) if len(node.members) > size else None
            if split is None:
                ends[number] = node
                continue
            left, goes_right = 2 * len(forks) + 1, summaries[node.members, split.feature] >= split.threshold
            forks.append(_Fork(number, split, left))
            open_nodes.append((left + 1, Node(node.members[goes_right], split.split_state)))
            open_nodes.append((left, Node(node.members[~goes_right], split.split_state)))
        return forks, ends

    def _cut(self, node: Node) -> list[Node]:
        """Rows that no split tells apart fill leaves in their own order."""
        return [
            Node(part, node.split_state)
            for part in np.array_split(node.members, -(-len(node.members) // self.leaf_size))
        ]

    def _for_rows(
        self, numbers: np.ndarray, work: Callable[[np.ndarray], np.ndarray], runtime: Runtime, stage: str
    ) -> np.ndarray:
        example = work(self.source.take(numbers[:1]))
        out = np.empty((len(numbers), *example.shape[1:]), example.dtype)

        def fill(block: slice) -> None:
            out[block] = work(self.source.take(numbers[block]))

        for_blocks(fill, len(numbers), min(block_rows(self.source.width), HELD_ROWS // 4), runtime, stage)
        return out


def _descend(summaries: np.ndarray, forks: list[_Fork]) -> np.ndarray:
    """The number of the node at which each summary ends."""
    nodes = 2 * len(forks) + 1
    # A node that ends is its own left child, and sends no row to the right.
    features, thresholds, lefts = np.zeros(nodes, np.intp), np.full(nodes, np.inf), np.arange(nodes, dtype=np.int32)
    for node, split, left in forks:
        features[node], thresholds[node], lefts[node] = split.feature, split.threshold, left
    rows, reached = np.arange(len(summaries)), np.zeros(len(summaries), np.int32)
    while (lefts[reached] != reached).any():
        reached = lefts[reached] + (summaries[rows, features[reached]] >= thresholds[reached])
    return reached
