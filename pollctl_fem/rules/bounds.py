"""What a node can still choose and judge alone, when some controls obey a rule."""

from dataclasses import dataclass, replace

from pollctl_fem.admissible.bounds import Block, Bounds, ByControl
from pollctl_fem.scenario.declaration import Declaration


@dataclass(frozen=True, kw_only=True)
class RuledBounds(Bounds):
    """rules/blocks.py has the first-order conditions of the `ruled` blocks."""

    ruled: list[Block]  # those in which some control is held
    held: list[str]  # the controls that have a rule
    fixed: list[str]  # those of them that never move

    def blocks_to_choose(self, values: ByControl) -> list[Block]:
        """The free controls of a ruled block share what the held ones leave of its joint bound."""
        found = list(self.blocks)
        for block in self.ruled:
            free = [name for name in block.names if name not in self.held]
            if free and block.at_most is not None:  # as it is in any block of several
                taken = sum(values[name] for name in block.names if name in self.held)
                found.append(replace(block, names=free, at_most=block.at_most - taken))
        return found


def ruled_bounds(bounds: Bounds, declaration: Declaration) -> RuledBounds:
    held = list(declaration.rules)
    ruled = [block for block in bounds.blocks if set(block.names) & set(held)]
    unruled = [block for block in bounds.blocks if block not in ruled]
    fixed = [name for name in held if declaration.rules[name].fixed]
    others = vars(replace(bounds, blocks=unruled))
    return RuledBounds(**others, ruled=ruled, held=held, fixed=fixed)
