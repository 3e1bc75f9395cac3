"""The command line that the demos share: their settings, and text and errors from one rank."""

import argparse
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

from dolfinx_hdg_apost import Mixed, Primal, gallery

COMM = MPI.COMM_WORLD


def settings(doc: str, **defaults: Any) -> argparse.Namespace:
    """Return a demo's settings, as the command line changes them. Collective.

    Args:
        doc: The demo's description, for `--help`.
        **defaults: `scheme`, `degree` and `max_dofs`, and `tol` if the demo has a tolerance.

    Returns:
        Those settings, and `out`, a folder that exists. `scheme` is a `Primal` or a `Mixed`. If its
        default is a list, `schemes` holds one for each name and degree instead.
    """
    return Parser(doc, **defaults).settings()


def say(text: object) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(text, flush=True)


def fail(message: str) -> NoReturn:
    """Print an error, which every rank must have found, once and end all ranks. Collective."""
    if COMM.rank == 0:
        print(f"{Path(sys.argv[0]).name}: error: {message}", file=sys.stderr, flush=True)
    # Under `python -m mpi4py` the first rank to fail ends the others, so let rank 0 speak.
    COMM.barrier()
    raise SystemExit(2)


@contextmanager
def brief_errors() -> Iterator[None]:
    """Report bad input in one line, with no traceback. Collective."""
    try:
        yield
    except (ValueError, RuntimeError, OSError) as error:
        fail(str(error))


def positive(text: str) -> float:
    """Return an option's value, which must be a positive number."""
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is out of range. Give a positive number.")
    return float(text)


def create_scheme(name: str, degree: int) -> Primal | Mixed:
    """Return a scheme, or report its bad degree. Collective."""
    try:
        return gallery.SCHEMES[name](degree)
    except ValueError as error:
        fail(f"argument --degree: {error}")


def create_folder(path: Path) -> None:
    """Create the folder for the output, or report why not. Collective."""
    failure = None
    if COMM.rank == 0:
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            failure = error.strerror
    if failure := COMM.bcast(failure):
        fail(f"argument --out: cannot create {path} ({failure}). Name another folder.")


class Parser(argparse.ArgumentParser):
    """The options of every demo. An error is printed once and ends all ranks."""

    def __init__(
        self,
        doc: str,
        *,
        scheme: str | list[str],
        degree: int | list[int],
        max_dofs: int,
        tol: float | None = None,
    ) -> None:
        """Add an option for each default, as `settings` describes them."""
        super().__init__(description=doc, formatter_class=argparse.RawDescriptionHelpFormatter)
        self.several = isinstance(scheme, list)
        nargs = "+" if self.several else None

        def add(flag: str, default: object, meaning: str, **options: Any) -> None:
            meaning += " (default: %(default)s)"
            self.add_argument(flag, default=default, help=meaning, **options)

        add("--scheme", scheme, "HDG scheme", nargs=nargs, choices=list(gallery.SCHEMES))
        add("--degree", degree, "polynomial degree", nargs=nargs, type=int)
        add("--max-dofs", max_dofs, "most unknowns", type=positive)
        add("--out", "out", "folder for the output", type=Path)
        if tol is not None:
            add("--tol", tol, "half-width of the interval to reach", type=positive)

    def settings(self) -> argparse.Namespace:
        """Read the command line, and create the schemes and the folder it names. Collective."""
        options = self.parse_args()
        if self.several:
            keys = product(options.scheme, options.degree)
            options.schemes = {key: create_scheme(*key) for key in keys}
        else:
            options.scheme = create_scheme(options.scheme, options.degree)
        create_folder(options.out)
        return options

    def error(self, message: str) -> NoReturn:
        """Report a bad option. Collective."""
        fail(message)

    def print_help(self, file: object = None) -> None:
        """Print the help on rank 0."""
        say(self.format_help())
