"""Exact circles, spheres and cylinders, and the map that bends a mesh onto them."""

from ._bending import bend
from ._borders import warn_of_borders
from ._chords import bisect, find_chords
from ._declared import check_shapes, declare
from ._faceted import warn_of_facets
from ._orientation import check_orientation
from ._shapes import Circle, Cylinder, Shape, Sphere
from ._untangling import untangled
