"""Functions that are singular at a point, and their integrals. docs/intervals.md derives them."""

from ._green import Green
from ._images import images_of
from ._place import Place, angle_errors, locate, place_of, round_off
from ._sectors import Sectors
from ._terms import SingularTerms
