"""Reductions, and exchanges that never gather a mesh-sized array."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import la

Array = np.ndarray


def over_ranks(comm: MPI.Comm, value: Any, op: MPI.Op = MPI.SUM) -> Any:
    """Return one number reduced over the ranks. Collective."""
    # mpi4py pickles the value even on one rank, which shows on small meshes.
    return comm.allreduce(value, op) if comm.size > 1 else value


def total(comm: MPI.Comm, values: Array | float) -> float:
    """Return the sum of all entries on all ranks. Collective."""
    return over_ranks(comm, float(np.add.reduce(values, None)))


def mean(comm: MPI.Comm, values: Array, weights: Array) -> float:
    """Return the weighted mean of all entries on all ranks, or 0 if there are none. Collective."""
    return total(comm, weights * values) / (total(comm, weights) or 1)


def norm(comm: MPI.Comm, values: Array) -> float:
    """Return the Euclidean norm of all entries on all ranks. Collective."""
    return over_ranks(comm, float(np.vdot(values, values))) ** 0.5


def largest(comm: MPI.Comm, values: Array | float) -> float:
    """Return the largest entry on any rank, or 0 if none is positive. Collective."""
    return over_ranks(comm, float(np.maximum.reduce(values, None, initial=0)), MPI.MAX)


def anywhere(comm: MPI.Comm, flags: Array | bool) -> bool:
    """Return whether any entry on any rank is set. Collective."""
    return over_ranks(comm, bool(np.count_nonzero(flags)), MPI.LOR)


def reduced(comm: MPI.Comm, values: Array | list, op: MPI.Op = MPI.SUM) -> Array:
    """Return a small array reduced entry by entry over the ranks. Collective."""
    result = np.array(values, dtype=np.float64)
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def sums_by(comm: MPI.Comm, group: Array, values: Array, count: int) -> Array:
    """Return the sum in each of a few groups, with an error that does not grow. Collective."""

    def sums(terms: Array) -> Array:
        return reduced(comm, np.bincount(group, terms, count))

    # The leading bits have an exact sum.
    large = np.ldexp(3.0, np.frexp(sums(np.abs(values)))[1])[group]
    leading = (values + large) - large
    return sums(leading) + sums(values - leading)


def ranges_by(comm: MPI.Comm, group: Array, values: Array, count: int) -> tuple[Array, Array]:
    """Return the least and the largest entries of the rows in each of a few groups. Collective."""
    ends = np.full((2, count, *values.shape[1:]), -np.inf)
    np.maximum.at(ends[0], group, -values)
    np.maximum.at(ends[1], group, values)
    ends = reduced(comm, ends, MPI.MAX)
    return -ends[0], ends[1]


def shared_rows(comm: MPI.Comm, table: Array) -> tuple[list[tuple], Array]:
    """Return the few distinct rows of all ranks' tables, and which each row here is. Collective."""
    own, which = np.unique(table, axis=0, return_inverse=True)
    mine = list(map(tuple, own.tolist()))
    rows = sorted(set().union(*comm.allgather(mine)))
    return rows, np.array([rows.index(row) for row in mine], int)[which.ravel()]


def local_size(index_map: Any) -> int:
    """Return the number of owned and ghost entries of an index map."""
    return index_map.size_local + index_map.num_ghosts


def global_indices(index_map: Any) -> Array:
    """Return the global number of each owned and ghost entry."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def enumerated(comm: Any, flags: Array) -> Array:
    """Number the flagged entries through all ranks, as floats. The others get −1. Collective."""
    before = comm.exscan(int(np.count_nonzero(flags))) or 0
    return np.where(flags, before + np.cumsum(flags) - 1.0, -1.0)


def synchronize(index_map: Any, values: Array, *, add: bool = True) -> Array:
    """Give every copy of a shared row the sum over all copies, or the owner's value.

    Collective. `values` has a row for each owned and ghost entry, and is changed in place.
    """
    width = math.prod(values.shape[1:])
    if index_map.comm.size > 1 and width:
        vector = la.vector(index_map, width)
        vector.array[:] = values.ravel()
        if add:
            vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        values[:] = vector.array.reshape(values.shape)
    return values


def numbered(index_map: Any, flags: Array) -> Array:
    """Return `enumerated` for flags on the owned entries, and on the ghosts too. Collective."""
    numbers = np.zeros(local_size(index_map))
    numbers[: index_map.size_local] = enumerated(index_map.comm, flags)
    return synchronize(index_map, numbers, add=False)


def add_rows(index: Array, values: Array, size: int) -> Array:
    """Return an array of `size` rows, where row i sums the `values` whose `index` is i."""
    shape = values.shape[index.ndim :]
    columns = values.reshape(index.size, math.prod(shape))
    if columns.shape[1] == 1:
        sums = np.bincount(index.ravel(), columns[:, 0], size)
        return sums.astype(np.float64, copy=False).reshape(size, *shape)
    result = np.empty((size, columns.shape[1]))
    for j in range(columns.shape[1]):
        result[:, j] = np.bincount(index.ravel(), columns[:, j], size)
    return result.reshape(size, *shape)


def assemble(index_map: Any, index: Array, values: Array) -> Array:
    """Sum `values` into the entries `index` of an index map, over all ranks. Collective."""
    return synchronize(index_map, add_rows(index, values, local_size(index_map)))


class Fetcher:
    """Reads rows of arrays that are split over the ranks, by their global position."""

    def __init__(self, comm: MPI.Comm, held: int, wanted: Array) -> None:
        """Plan the exchange for a rank that holds `held` rows. Collective."""
        self._comm = comm
        starts = np.cumsum([0, *comm.allgather(held)])
        owners = np.searchsorted(starts, wanted, side="right") - 1
        self._order = np.argsort(owners, kind="stable")
        self._asked = np.bincount(owners, minlength=comm.size)
        self._served = np.array(comm.alltoall(self._asked.tolist()))
        requests = (wanted - starts[owners])[self._order]
        self.rows = self._swap(requests, self._asked, self._served)
        """The local rows that other ranks want, in the order in which `deliver` sends them."""

    def _swap(self, data: Array, sent: Array, received: Array) -> Array:
        width = math.prod(data.shape[1:])
        result = np.empty((received.sum(), *data.shape[1:]), data.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(data), sent * width], [result, received * width])
        return result

    def deliver(self, answers: Array) -> Array:
        """Send one answer for each of `rows`, and return those that were wanted. Collective."""
        if self._comm.size == 1:
            return answers
        arrived = self._swap(answers, self._served, self._asked)
        result = np.empty_like(arrived)
        result[self._order] = arrived
        return result


def look_up(comm: MPI.Comm, held: Array, wanted: Array) -> Array:
    """Return the global position of each wanted key among the ranks' `held` keys, or −1.

    Collective. The keys are unsigned integers, spread evenly, and meet on the rank that they name.
    """

    def send(keys: Array, values: Array) -> tuple[list[Array], Array]:
        ranks = (keys % np.uint64(comm.size)).astype(np.int64)
        order, ends = np.argsort(ranks), np.cumsum(np.bincount(ranks, minlength=comm.size))
        return comm.alltoall(np.split(values[order], ends[:-1])), order

    positions = sum(comm.allgather(len(held))[: comm.rank]) + np.arange(len(held))
    keys, positions = (np.concatenate(send(held, values)[0]) for values in (held, positions))
    order = np.argsort(keys)
    keys, positions = np.append(keys[order], np.uint64(0)), np.append(positions[order], -1)
    questions, order = send(wanted, wanted)
    places = [np.searchsorted(keys[:-1], asked) for asked in questions]
    answers = [
        np.where(keys[at] == q, positions[at], -1) for at, q in zip(places, questions, strict=True)
    ]
    result = np.empty(len(wanted), np.int64)
    result[order] = np.concatenate(comm.alltoall(answers))
    return result
