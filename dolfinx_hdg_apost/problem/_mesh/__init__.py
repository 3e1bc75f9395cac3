"""A mesh with its tags and shapes, and the ways from it to finer ones."""

from ._comparisons import spread
from ._keys import PINNED, REST, UNSET, Key, Region, check_key, label, members
from ._layout import Layout, without_margins
from ._refinement import is_ghosted, refined, shrunk
from ._shaping import Shaping, held_facets, shape_numbers, shaped
from ._tags import UNTAGGED, Tags, tags_on
from ._transfer import Transfer
