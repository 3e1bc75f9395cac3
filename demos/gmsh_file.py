r"""Bound the error on your own drawing or Gmsh mesh, and refine until the bound is small.

The file is a .msh, .geo, .step or .brep file. A GROUP is the name or the number of a physical
group, or Gmsh's number of an entity if there are no groups. Boundaries that no option names are
insulated; with no boundary option at all, u = 0 on the whole boundary.

    python demos/gmsh_file.py part.msh --coefficient steel=50 copper=400 --source copper=1e3 \
        --dirichlet base=20 --neumann 7=5 --robin skin=10,200

With no file it makes a sample: a plate (`plate`) with a heated insert (`chip`), a round cooling
channel (`channel`) and the sides `base` and `air`. Options replace the sample's data.
"""

import math

import console
import figures
import gmsh_input

import dolfinx_hdg_apost as hdg

settings = gmsh_input.settings(__doc__, scheme="primal", degree=2, max_dofs=500_000)

with console.brief_errors():
    if settings.sample:
        gmsh_input.write_sample(settings.file)
    part = hdg.read_model(settings.file, gmsh_input.COMM)

    # Each datum is a dict from group to value, as in coefficient={"steel": 50.0, 2: 400.0}.
    data = {name: gmsh_input.by_group(name, pairs) for name, pairs in settings.given.items()}

    # A dict for `dirichlet`, even an empty one, leaves the unnamed facets insulated.
    if "neumann" in data or "robin" in data:
        data.setdefault("dirichlet", {})
    problem = hdg.Problem(part, **data)

    # One solve and one estimate give the bound on the first mesh.
    first = hdg.estimate(hdg.solve(problem, settings.scheme))

# Refinement carries the materials, the boundaries and their shapes along.
tol = settings.tol or first.bound / 50 or math.inf
result = hdg.adapt(problem, settings.scheme, tol=tol, max_dofs=settings.max_dofs, progress=True)
console.say(f"\n{result.reason}\n{result.estimate}")

last = result.solution
figure, (left, right) = figures.create_panels(2)
hdg.plot.mesh(problem, ax=left).set_title("the first mesh")
hdg.plot.mesh(last.problem, last.u, ax=right).set_title("u on the last mesh")
figures.save(figure, settings.out / "gmsh_file.png")
console.say(f"The figure is {settings.out / 'gmsh_file.png'}")
