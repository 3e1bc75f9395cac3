"""Exact curves and surfaces, and the map that bends a mesh onto them."""

from ._borders import warn_of_borders
from ._chords import bisect, find_chords, find_flat_corners
from ._declared import Drawing, Face, check_shapes
from ._fit import Cloud
from ._loci import Algebraic, Intersection, Locus, line, plane
from ._mapping import Mapped, Mapper, Target, bends_of
from ._orientation import check_orientation
from ._recognition import Hints, drawing_of, warn_of_shapes
from ._shapes import SHAPES, Circle, Cone, Cylinder, Ellipse, Fitted, Shape, Sphere, Torus
from ._splines import Parametric
