"""Time the way to a certified ∫u on the L-shape, beside NGSolve's way to an unchecked one.

    python benchmarks/time_to_answer.py

Run it without mpirun, and with nothing else on the machine.
"""

import json
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from harness import HERE, launch, print_table
from plain_dolfinx import timed

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import compat
from dolfinx_hdg_apost.gallery._meshes import create_grid

# By dimension: the integral, the tolerance, the peer's degrees and the repeats.
CASES = {2: (0.2140758026844, 1e-9, range(3, 8), 9), 3: (0.0196386111, 4e-7, range(4, 8), 1)}
# At the peer's best degree, both make their repeats so many times in turn.
TURNS = 4


def l_shape(dim: int) -> mesh.Mesh:
    """Return the first mesh, of cells with the side 0.5. In 3D it is one cell thick."""
    axes = [np.linspace(-1, 1, 5), np.linspace(-1, 1, 5), [0, 0.5]][:dim]
    return create_grid(MPI.COMM_SELF, axes, lambda x: (x[0] > 0) & (x[1] < 0))


def certified(msh: mesh.Mesh, tolerance: float) -> hdg.Result:
    """Return the run that a user gets who names nothing but the tolerance."""
    return hdg.adapt(
        hdg.Problem(msh, source=1.0), goal=hdg.Integral(), tol=tolerance, progress=False
    )


def row(dim: int, path: Path) -> dict[str, object]:
    """Return the best times of both. Our first run compiles, and does not count."""
    (value, tolerance, degrees, repeats), msh = CASES[dim], l_shape(dim)
    np.savez(path, points=msh.geometry.x[:, :dim], cells=compat.geometry_nodes(msh))
    result, ours = certified(msh, tolerance), []
    if not (result.converged and abs(result.enclosure.value - value) <= tolerance):
        raise RuntimeError(f"The run gave {result}")

    def seconds(degree: int) -> float:
        arguments = path, degree, value, tolerance, repeats
        return json.loads(launch(HERE / "ngsolve_answer.py", *arguments))

    best, peer = min(degrees, key=seconds), []
    for _ in range(TURNS):
        peer.append(seconds(best))
        ours += [timed(certified, l_shape(dim), tolerance)[0] for _ in range(repeats)]
    return {
        "Case": f"{dim}D, to {tolerance:g}",
        "Its best degree": best,
        "NGSolve, s": f"{min(peer):.3f}",
        "Our degree": result.solution.scheme.degree,
        "Solves": len(result.history),
        "Ours, s": f"{min(ours):.3f}",
        "Ratio": f"{min(peer) / min(ours):.2f}",
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print_table("Time to ∫u", (row(dim, Path(folder) / "mesh.npz") for dim in CASES))
