"""The status of a result."""

from collections.abc import Sequence
from typing import Literal

Status = Literal["proven", "estimated", "NOT guaranteed"]


def status_of(is_covered: bool, assumptions: Sequence[str]) -> Status:
    """Return the status of a result that the theory covers or not, with its samples."""
    if not is_covered:
        return "NOT guaranteed"
    return "estimated" if assumptions else "proven"


class Rated:
    """A result with a `status`.

    The status is "proven" for a theorem, "estimated" for a result that rests on samples of some
    datum and so can be wrong, and "NOT guaranteed" if the theory does not cover the data.
    """

    status: Status

    @property
    def proven(self) -> bool:
        """Whether the `status` is "proven"."""
        return self.status == "proven"

    @property
    def guaranteed(self) -> bool:
        """Whether the result is `proven`."""
        return self.proven

    def _verdict(self) -> str:
        return "guaranteed, proven" if self.proven else self.status
