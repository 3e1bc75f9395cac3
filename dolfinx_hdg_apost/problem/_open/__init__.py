"""Open space: the layers of cells beyond the facets of `infinite`, and the data in them."""

from ._extension import extension_of
from ._outside import Outside
