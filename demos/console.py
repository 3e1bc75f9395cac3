"""The command line that the demos share: options, and text and figures from one rank."""

import argparse
import math
import sys
from pathlib import Path
from typing import NoReturn

from mpi4py import MPI

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dolfinx_hdg_apost import Mixed, Primal, gallery

COMM = MPI.COMM_WORLD


def say(text: object) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(text, flush=True)


def create_panels(count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with a row of panels. It needs no display."""
    figure = Figure(figsize=(4.4 * count, 4), dpi=150, layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def save(figure: Figure, path: Path) -> None:
    """Write a figure from rank 0."""
    if COMM.rank == 0:
        figure.savefig(path, bbox_inches="tight")


def positive(text: str) -> float:
    """Return an option's value, which must be a positive number."""
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is out of range. Give a positive number.")
    return float(text)


class Parser(argparse.ArgumentParser):
    """The options of every demo. An error is printed once and ends all ranks."""

    def __init__(self, doc: str, *, max_dofs: int, several: bool = False) -> None:
        """Describe a demo by its docstring. With `several`, schemes and degrees are lists."""
        super().__init__(description=doc, formatter_class=argparse.RawDescriptionHelpFormatter)
        nargs, note = "+" if several else None, " (default: %(default)s)"
        self.add_argument(
            "--scheme",
            nargs=nargs,
            choices=list(gallery.SCHEMES),
            default=["primal"] if several else "primal",
            help="HDG scheme" + note,
        )
        self.add_argument(
            "--degree",
            nargs=nargs,
            type=int,
            default=[1, 2] if several else 2,
            help="polynomial degree" + note,
        )
        self.add_argument(
            "--max-dofs", type=positive, default=max_dofs, help="most unknowns" + note
        )
        self.add_argument("--out", type=Path, default="out", help="folder for the output" + note)

    def error(self, message: str) -> NoReturn:
        """Report a bad option, which every rank must have found. Collective."""
        if COMM.rank == 0:
            print(f"{self.prog}: error: {message}", file=sys.stderr, flush=True)
        # Under `python -m mpi4py` the first rank to fail ends the others, so let rank 0 speak.
        COMM.barrier()
        raise SystemExit(2)

    def print_help(self, file: object = None) -> None:
        """Print the help on rank 0."""
        say(self.format_help())

    def scheme(self, name: str, degree: int) -> Primal | Mixed:
        """Return a scheme, or report its bad degree. Collective."""
        try:
            return gallery.SCHEMES[name](degree)
        except ValueError as error:
            self.error(f"argument --degree: {error}")

    def create_folder(self, path: Path) -> None:
        """Create the folder for the output, or report why not. Collective."""
        failure = None
        if COMM.rank == 0:
            try:
                path.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                failure = error.strerror
        if failure := COMM.bcast(failure):
            self.error(f"argument --out: cannot create {path} ({failure}). Name another folder.")
