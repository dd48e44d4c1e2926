"""What a mesh file holds, before any check."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats, Integers

Groups = dict[str, list[Integers]]  # blocks of cells, by the name and by the number of their tag


@dataclass
class Content:
    points: Floats
    blocks: list[Any]  # meshio's cell blocks, of any dimension
    groups: Groups  # the 2D cells of each physical group
    edge_groups: Groups = field(default_factory=dict)  # and the lines of each physical curve
    notes: list[str] = field(default_factory=list)
    doubts: dict[int, str] = field(default_factory=dict)  # why groups are lacking, by dimension


def numbered(blocks: list[Any], tags: list[Any], dim: int) -> Groups:
    """The cells of one dimension, by their tags."""
    groups = defaultdict(list)
    for block, numbers in zip(blocks, tags, strict=True):
        if block.dim == dim and numbers.size == len(block.data) > 0:
            order = np.argsort(numbers.ravel(), kind="stable")
            values, starts = np.unique(numbers.ravel()[order], return_index=True)
            for number, cells in zip(values, np.split(block.data[order], starts[1:]), strict=True):
                groups[str(int(number))].append(cells)
    return dict(groups)
