"""One objective and gradient, against the contenders and across sizes."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay

from benchmarks.contenders import data, plain_dolfinx, with_dolfinx_adjoint, with_jax
from benchmarks.measuring import Ours, Row, interleaved

DECLARED = Path(__file__).parents[1] / "docs/example/paper.toml"


def _agree(ours: Ours, contenders: Mapping[str, data.Contender]) -> None:
    """Every contender must give our objective and our whole gradient. This also warms them up."""
    objective = ours()
    gradient = ours.gradient
    for name, contender in contenders.items():
        value, theirs = contender()
        error = np.abs(np.reshape(theirs, gradient.shape) - gradient).max() / np.abs(gradient).max()
        if not (abs(value / objective - 1) < 1e-9 and error < 1e-9):
            raise SystemExit(
                f"{name} disagrees: objective {value}, ours {objective}; gradient by {error}"
            )


def _faster(measure: str, name: str, target: float, seconds: Mapping[str, float]) -> Row:
    theirs = min(time for key, time in seconds.items() if key.startswith(name))
    ratio = theirs / seconds["ours"]
    figures = f"{ratio:,.1f}× ({seconds['ours']:.3g} s against {theirs:.3g} s)"
    return Row(f"{measure}, against {name}", f"{target:g}× faster", figures, ratio >= target)


def square() -> Iterator[Row]:
    for cells, targets in (
        (64, {"JAX": 3, "plain DOLFINx": 10, "dolfinx-adjoint": 200}),
        (256, {"JAX": 4.5}),
    ):
        with ExitStack() as stack:
            ours = Ours(stack, {"domain.cells": cells})
            mesh = ours.problem.space.mesh
            policy = data.policy(mesh.points, ours.problem.scheme.steps)
            others = {
                f"JAX {way}": with_jax.prepare(cells, policy, way) for way in ("dense", "fft")
            }
            if "plain DOLFINx" in targets:
                others["plain DOLFINx"] = plain_dolfinx.prepare(mesh, policy)
                others["dolfinx-adjoint"] = with_dolfinx_adjoint.prepare(mesh, policy)
            _agree(ours, others)
            seconds = interleaved({"ours": ours, **others}, 5)
        for name, target in targets.items():
            yield _faster(f"objective + gradient, {cells}²", name, target, seconds)


def declared() -> Iterator[Row]:
    """The paper's model as a user would write it in a scenario file, against its preset."""
    ratios = []
    for cells, rounds in ((64, 101), (256, 15)):
        with ExitStack() as stack:
            preset = Ours(stack, {"domain.cells": cells})
            copy = Ours(stack, {"domain.cells": cells}, DECLARED)
            _agree(preset, {"the declared copy": lambda copy=copy: (copy(), copy.gradient)})
            seconds = interleaved({"preset": preset, "copy": copy}, rounds)
        ratios.append(seconds["copy"] / seconds["preset"])
    figures = ", ".join(f"{ratio:.2f}×" for ratio in ratios)
    yield Row(
        "a declared copy over the preset, 64², 256²", "at most 1.1×", figures, max(ratios) <= 1.1
    )


def sizes() -> Iterator[Row]:
    shapes = {"128²": 128, "256²": 256, "251×127": [251, 127], "512²": 512, "1024²": 1024}
    with ExitStack() as stack:
        runs = {name: Ours(stack, {"domain.cells": cells}) for name, cells in shapes.items()}
        seconds = interleaved(runs, 5)
    each = {name: 1e9 * seconds[name] / run.policy[:, 0].size for name, run in runs.items()}
    awkward = each.pop("251×127") / each["256²"]
    yield Row("time per node, 251×127 over 256²", "at most 2×", f"{awkward:.2f}×", awkward <= 2)
    growth = max(each.values()) / each["128²"]
    figures = f"{growth:.2f}× ({', '.join(f'{ns:.0f}' for ns in each.values())} ns)"
    yield Row("time per node and step, 128² to 1024²", "grows at most 2×", figures, growth <= 2)


def unstructured() -> Iterator[Row]:
    """A Delaunay mesh of jittered points in the square."""
    points = np.stack(np.meshgrid(*[np.linspace(-1, 1, 224)] * 2), axis=-1)
    points[1:-1, 1:-1] += np.random.default_rng(0).uniform(-0.3, 0.3, (222, 222, 2)) * 2 / 223
    points = points.reshape(-1, 2)
    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "square.xdmf")
        meshio.write_points_cells(path, points, [("triangle", Delaunay(points).simplices)])
        ours = Ours(stack, {"domain.mesh": path})
        problem = ours.problem
        plain = plain_dolfinx.prepare(problem.space.mesh, data.policy(points, problem.scheme.steps))
        _agree(ours, {"plain DOLFINx": plain})

        def solves() -> None:
            implicit, steps = problem.discretisation.implicit, problem.scheme.steps
            implicit.march(implicit.solving(problem.sweeps.costate), range(2 * steps))

        seconds = interleaved({"ours": ours, "plain DOLFINx": plain, "solves": solves}, 5)
    measure = f"unstructured, {len(points):,} nodes"
    yield _faster(measure, "plain DOLFINx", 3, seconds)
    overhead = seconds["ours"] / seconds["solves"]
    yield Row(
        f"{measure}, over its solves alone", "at most 1.2×", f"{overhead:.2f}×", overhead <= 1.2
    )
