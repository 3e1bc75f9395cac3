"""Intervals and Taylor forms that hold a formula on whole simplices."""

from ._evaluate import Ranges, ranges
from ._range import RADII, Range, outward
from ._switches import Restriction, Switch
from ._terminals import affine, polynomial, range_of
