"""Building blocks that know nothing of HDG: MPI helpers, polynomials, meshes, quadrature."""
