"""A mesh with its tags and shapes, and the ways from it to finer ones."""

from ._comparisons import spread
from ._entry import Entry, Given, given_mesh
from ._keys import (
    PINNED,
    REST,
    UNSET,
    Balanced,
    Key,
    Marker,
    Region,
    check_key,
    is_marker,
    label,
    members,
)
from ._layout import Layout, without_margins
from ._markers import holds_at
from ._refinement import is_ghosted, part_of, refined, shrunk
from ._remeshing import Remeshing
from ._shaping import Shaping, declared_shaping, found_shaping, held_facets, shaped, with_interfaces
from ._splitting import Splitting
from ._tags import UNTAGGED, Tags
from ._transfer import Transfer
