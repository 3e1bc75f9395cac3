# DOLFINx from conda-forge, with all that the demos and the tests need. `make` installs it by itself.
name: hdg
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  # This brings the C compiler that FFCx needs.
  - fenics-dolfinx=0.11
  # Without the pin, a solver may take the complex build.
  - petsc=*=real*
  # BLIS, which a solver may take otherwise, is up to ten times slower on stacks of small matrices.
  - libblas=*=*openblas
  - mpich
  - numba
  - scipy
  - threadpoolctl
  - pip
  # Demos
  - matplotlib-base
  - python-gmsh
  # Tests
  - h5py
  - meshio
  - mpmath
  - pytest
  - pytest-xdist
  - pyvista
  - vtk-base
