"""The most cells that a run can solve on within the memory."""

from mpi4py import MPI

from .._backend import memory, parallel
from .._simplex import reference
from ._task import Task

# The share of the free memory that a step may be expected to take.
_SHARE = 0.8
# While steps are expected to take fewer bytes, what a run holds is put down to compilation and the
# like, which do not grow with the mesh. A solver of the user's own may show its cost sooner.
_SMALL, _SMALL_FOR_OWN_SOLVER = 2**25, 2**22


def _bytes_per_cell(task: Task, is_sharp: bool) -> float:
    """Return about the peak of a step, as it was measured with the default solver."""
    dim, goals = task.cells.dim, len(task.goals)
    degrees = task.scheme.degrees
    size = reference.size(dim, degrees.cell) + (dim + 1) * reference.size(dim - 1, degrees.trace)
    return size * (330 + 3.5 * size + 50 * goals + is_sharp * dim * (300 if goals else 220))


class Budget:
    """The memory of one run. Making one is collective.

    Attributes:
        room: The bytes that a step can have on all ranks together.
    """

    def __init__(self, comm: MPI.Comm, *, sharpens: bool, has_own_solver: bool) -> None:
        self._comm, self._sharpens = comm, sharpens
        self._small, self._count = _SMALL_FOR_OWN_SOLVER if has_own_solver else _SMALL, 1
        self._start, self._earlier_peak = memory.held(), memory.peak()
        self._expected = self._fixed = self._surplus = 0.0
        self.room = memory.room(comm, 0)

    def learn(self, task: Task, is_sharp: bool) -> None:
        """Note the memory that a step took beyond the usual, as for a direct solver. Collective."""
        held, peak, count = memory.held(), memory.peak(), task.cells.index_map.size_global
        most = peak if peak > self._earlier_peak else held
        taken = parallel.total(self._comm, max(most - self._start, 0))
        self._expected = max(self._expected, count * _bytes_per_cell(task, is_sharp))
        if self._expected < self._small:
            self._fixed = taken
        self._surplus, self._count = max(taken - self._fixed - self._expected, 0), count
        self.room = memory.room(self._comm, max(held - self._start, 0))

    def most_cells(self, task: Task) -> float:
        """Return how many a mesh for this scheme and these goals may have."""
        usual = _bytes_per_cell(task, self._sharpens)
        room = _SHARE * max(self.room - self._fixed, 0)
        cells = room / usual
        for _ in range(5):
            # The surplus may grow as the fill of a direct solver does, like the cells to the 1.5.
            cells = room / (usual + self._surplus * (cells / self._count**3) ** 0.5)
        return cells
