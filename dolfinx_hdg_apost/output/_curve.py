"""An output over time, as users see it."""

import math
import numbers
import os

import numpy as np

from .._backend import Array
from ..estimators import Rated, status_of
from ..intervals import Enclosure
from ..transient import Band, checked_time
from ._tables import COLUMNS, Rows, format_html, format_table, interval_row, write_csv

# A longer table is printed without its middle.
_LONGEST = 40


class Curve(Rated):
    """Intervals that hold an output at all times, as `adapt` returns them for `times`.

    `curve(t)` is the `Enclosure` at any time from 0 on. The tolerance was sought at the `times`
    alone, and the intervals widen towards a step of a load, and long after the last time. A curve
    prints as a table, is the same on every rank, needs no mesh, and can be pickled.

    Attributes:
        times: Those that were asked for.
        lower: The ends of the intervals there, as an array. It is −inf where the output may jump.
        upper: Likewise.
        status: "proven", "estimated" or "NOT guaranteed". `proven` and `guaranteed` are true for
            the first alone.
        notes: Why it is not guaranteed, one sentence for each cause.
        assumptions: Why it is estimated: one sentence for each datum that was sampled.
    """

    def __init__(
        self, band: Band, times: Array, notes: tuple[str, ...], assumptions: tuple[str, ...]
    ) -> None:
        self._band, self.times, ends = band, times.copy(), band.at(times)
        self.lower: Array = ends[0]
        self.upper: Array = ends[1]
        self.notes: tuple[str, ...] = notes
        self.assumptions: tuple[str, ...] = assumptions
        self.status = status_of(not notes, assumptions)

    def _enclosure(self, t: float, lower: float, upper: float) -> Enclosure:
        notes = self.notes
        if not (notes or math.isfinite(upper - lower)):
            notes = (
                f"The output may jump or be infinite at t = {t:g}, where a load steps or the run "
                "begins. Ask for a later time."
                if self._band.jumps(np.array([t]))[0]
                else f"The output has no bound at or just after t = {t:g}, which is too close to a "
                "step or too far beyond times. Give times that lie nearer, or begin later.",
            )
        return Enclosure(float(lower), float(upper), notes, self.assumptions)

    def __call__(self, t: float) -> Enclosure:
        """Return the interval at a time."""
        return self._enclosure(t, *self._band.at(checked_time(t))[:, 0])

    def reaches(self, level: float) -> Enclosure:
        """Return the first time in the span of `times` at which the output is at or past a level.

        It may come from below or from above. The upper end is inf if the output may not get there,
        and both are if it surely does not.
        """
        if not (isinstance(level, numbers.Real) and math.isfinite(level)):
            raise ValueError(f"level is {level!r}. Give a finite number.")

        def sides(rows: Array) -> tuple[Array, Array]:
            """Return on which side each stretch surely lies, and flag those past a crossing."""
            side, last = ((low > level) * 1 - (high < level) for low, high in (rows[2:4], rows[4:]))
            first = last[np.argmax(last != 0)]
            return side, np.maximum.accumulate(last * first < 0)

        def matters(rows: Array) -> Array:
            side, is_past = sides(rows)
            return (side == 0) & ~np.append(False, is_past[:-1])

        rows = self._band.search(self.times[0], self.times[-1], matters)
        side, is_past = sides(rows)
        lower = rows[0, side * side[0] <= 0].min(initial=np.inf)
        # A stretch that lies wholly past the level was reached by its beginning.
        upper = np.where(side != 0, *rows[:2])[is_past].min(initial=np.inf)
        upper = rows[1, (rows[4] == level) & (rows[5] == level)].min(initial=upper)
        return Enclosure(float(lower), float(upper), self.notes, self.assumptions)

    def _extreme(self, sign: int) -> Enclosure:
        def ends(rows: Array) -> tuple[Array, Array]:
            """Return the most that each stretch reaches, and the least that its last time does."""
            return (rows[3], rows[4]) if sign > 0 else (-rows[2], -rows[5])

        def matters(rows: Array) -> Array:
            return ends(rows)[0] > ends(rows)[1].max()

        rows = self._band.search(self.times[0], self.times[-1], matters)
        most, least = ends(rows)
        lower, upper = sorted([sign * least.max(), sign * most.max()])
        found = self._enclosure(rows[0, most.argmax()], lower, upper)
        found.where = (float(rows[1, least.argmax()]),)
        return found

    def maximum(self) -> Enclosure:
        """Return the largest value in the span of `times`. Its `where` has a time of it."""
        return self._extreme(1)

    def minimum(self) -> Enclosure:
        """Return the least value, likewise."""
        return self._extreme(-1)

    def _enclosures(self, rows: Array | slice) -> list[tuple[float, Enclosure]]:
        found = zip(self.times[rows].tolist(), self.lower[rows], self.upper[rows], strict=True)
        return [(t, self._enclosure(t, lower, upper)) for t, lower, upper in found]

    def __str__(self) -> str:
        return "\n".join(
            [format_table(table_of(self), ("status",)), *self.notes, *self.assumptions]
        )

    def __repr__(self) -> str:
        span = f"from {self.times[0]:g} to {self.times[-1]:g}"
        return f"<Curve at {len(self.times):,} times {span} ({self._verdict()})>"

    def _repr_html_(self) -> str:
        return format_html(table_of(self))

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write a row for each of the `times`, as `Result.to_csv` does."""
        write_csv(path, [["time", *COLUMNS], *lines_of(self)])


def table_of(curve: Curve) -> Rows:
    """Return the rows of a curve's table."""
    count, half = len(curve.times), _LONGEST // 2
    shown = np.r_[:half, count - half : count] if count > _LONGEST else slice(None)
    rows = [{"time": f"{t:.10g}"} | interval_row(e) for t, e in curve._enclosures(shown)]  # noqa: SLF001
    gap = dict.fromkeys(rows[0], "") | {"time": f"{count - _LONGEST:,} more"}
    return rows[:half] + [gap] * (count > _LONGEST) + rows[half:]


def lines_of(curve: Curve) -> list[list]:
    """Return each time with the `COLUMNS` of its interval."""
    found = curve._enclosures(slice(None))  # noqa: SLF001
    return [[t, *(getattr(e, name) for name in COLUMNS)] for t, e in found]


def doubts_of(curve: Curve) -> list[str]:
    """Return why the first of a sound curve's times that has no interval has none, if any."""
    rows = np.flatnonzero(~np.isfinite(curve.upper - curve.lower))[: 1 - bool(curve.notes)]
    return [note for _, e in curve._enclosures(rows) for note in e.notes]  # noqa: SLF001


def band_of(curve: Curve, times: Array) -> Array:
    """Return the ends at many times, (2, ·)."""
    return curve._band.at(times)  # noqa: SLF001
