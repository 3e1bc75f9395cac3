"""Loads the libraries that pip cannot install by itself, and says how to get them."""

_ADVICE = (
    "dolfinx_hdg_apost needs DOLFINx 0.10 or 0.11 with mpi4py and petsc4py, but {}. Install it "
    "from conda-forge, as environment.yml does, or from Spack, apt or Docker: see "
    "https://github.com/FEniCS/dolfinx#installation. On Linux x86-64 with Python 3.12 or newer, "
    "pip install '.[binary]' gives a third party's build."
)

try:
    # The binary wheel finds its MPI library only if mpi4py has loaded it.
    from mpi4py import MPI  # noqa: F401
    from petsc4py import PETSc  # noqa: F401

    import dolfinx
except (ImportError, RuntimeError) as error:
    raise ImportError(_ADVICE.format(f"they could not be imported ({error})")) from error

if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 10):
    raise ImportError(_ADVICE.format(f"this is DOLFINx {dolfinx.__version__}"))
