"""The problem as its user states it: mesh, tags and data, and their refinement."""

from ._conductors import Floating, where_touching
from ._description import datum_text
from ._entries import Entries
from ._fields import LOADS
from ._grader import survey_of
from ._grading import Grading
from ._joints import body_labels
from ._mesh import (
    REST,
    UNTAGGED,
    Entry,
    Key,
    Layout,
    Splitting,
    Tags,
    Transfer,
    check_key,
    is_ghosted,
    label,
    members,
    refined,
    shrunk,
)
from ._open import Outside
from ._problem import Problem, knowing, statement_of, transferred
from ._statement import Statement, copied
from ._time import heated, loaded, lowered, one_sided, shifted
