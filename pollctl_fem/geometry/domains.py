"""The mesh of a scenario's domain."""

import math
from collections.abc import Callable
from dataclasses import replace

from pollctl_fem.geometry.mesh import Mesh, grid, point, refined
from pollctl_fem.scenario.objects import FromPython
from pollctl_fem.scenario.schema import Domain


def build_mesh(domain: Domain, admit: Callable[[int], object] = lambda nodes: None) -> Mesh:
    """Mesh the domain. `admit` sees the node count before the work starts, and may refuse it."""
    if domain.point:
        admit(1)
        return point()
    if domain.cells:
        counts = [count * 2**domain.refine for count in domain.cells]
        admit(math.prod(count + 1 for count in counts))
        return replace(
            grid(domain.sides, counts), periodic=domain.joined_axes, halvings=domain.refine
        )
    if isinstance(domain.mesh, FromPython):
        from pollctl_fem.geometry.given import given_mesh

        mesh = given_mesh(domain.mesh.value, domain.crs)
    elif domain.mesh:
        from pollctl_fem.geometry.meshfile import read_mesh

        mesh = read_mesh(domain.mesh, domain.crs, domain.tags)
    else:
        from pollctl_fem.geometry.outline import mesh_outline

        mesh = mesh_outline(domain, lambda nodes: admit(nodes * 4**domain.refine))
    admit(len(mesh.points) * 2 ** (mesh.dim * domain.refine))
    for _ in range(domain.refine):
        mesh = refined(mesh)
    return replace(mesh, halvings=domain.refine)
