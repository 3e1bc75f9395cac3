"""The results of a run, with their tables, reports, files for ParaView and pictures."""

from . import plot
from ._curve import Curve, doubts_of
from ._history import History, Step, table_row
from ._paraview import write
from ._result import Result
from ._tables import format_table
