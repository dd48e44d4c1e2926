"""Fill the cache of compiled code, by solving a small problem of every kind."""

import tempfile
from pathlib import Path

import pollctl_fem as pc

with tempfile.TemporaryDirectory() as scratch:
    outline = Path(scratch, "triangle.geojson")
    outline.write_text('{"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [0, 1], [0, 0]]]}')
    triangles = {"outline": outline, "crs": "plane", "cell_size": 0.2, "cell_type": "triangle"}
    for preset, domain in (
        ("productive", {"cells": 8}),
        ("wind", {"cells": 8}),
        ("line", {}),
        ("survival", {"cells": 4}),
        ("lake", {}),
        ("growth", {}),
        ("productive", triangles),
    ):
        pc.solve(pc.Scenario.load(preset, {"domain": domain}), sensitivities=True, progress=False)
