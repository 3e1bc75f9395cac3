"""Check the bounds and the enclosures on random problems with known solutions.

    python tests/soak/random_problems.py --cases 1000
    python tests/soak/random_problems.py --outputs --store out/soak --part 2/4

Of the first 5,000 cases, one in four comes from manufactured.py, and the others from
narrow.py. Then come 1,000 from each of the `KINDS`, and then all repeat. The exit status is 1
if a bound or an interval fails to hold, a guarantee is withheld without cause, or a case raises,
crashes or hangs. A case is undecided, and no pass, if an output has no interval as the manual says,
or if one misses by less than the error in the exact value. Run it without mpirun.

With --store, each finished case is appended to a file there, and later runs of the same code skip
it. Only a case that reached no verdict is tried again. The table covers every stored case, of any
part. To merge parts from several machines, copy their stores into one folder and run once more.
"""

import argparse
import gc
import hashlib
import json
import multiprocessing
import os
import signal
import sys
import time
import traceback
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import numpy as np

Row = dict[str, Any]

ROOT = Path(__file__).parents[2]
FOLDERS = [ROOT / "tests/soak", ROOT / "tests/helpers", ROOT / "benchmarks"]
sys.path[:0] = map(str, FOLDERS)
# UFL keeps each mesh alive on which it has differentiated, and MPI has few communicators.
CASES_PER_WORKER = 100
# The workers fill the cores, so further threads would only wait for each other.
WORKER_SETTINGS = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


# The module and the function that draw each thousand of the seeds, after the first five.
KINDS = ["curved", "questions", "reactions", "foreign", "marked", "tabulated", "singular"]
KINDS += ["in_space", "drawn", "joined", "opened", "periodic", "transients", "transients"]
# One case in so many also asks for its first output by a default `adapt`, on a small mesh.
ADAPTED, MOST_DOFS = 4, 10_000


def kind_of(seed: int) -> str:
    """Return the module that draws a seed's case."""
    first = "narrow" if seed % 4 != 3 else "manufactured"
    return ([first] * 5 + KINDS)[seed // 1000 % (5 + len(KINDS))]


def excuses(draw: Any, goal: str) -> list[str]:
    """Return the words of the notes for which the manual lets a goal go without an interval."""
    if goal in ("Maximum", "Minimum"):
        return ["mesh is too coarse"]
    if draw.dim == 2 and getattr(draw, "body", "plane") == "plane":
        return []
    if goal == "BoundaryFlux":
        return ["not bounded in the energy norm"] * ("D" in getattr(draw, "boundary", ""))
    is_unlike = getattr(draw, "anisotropy", 1) > 1 and getattr(draw, "contrast", 1) > 1
    return ["no multiples of each other"] * is_unlike


def run(seed: int, outputs: bool) -> Row:
    """Return the draws of one case, its effectivities and its verdict."""
    # Only the workers load DOLFINx, and they do so under WORKER_SETTINGS.
    import dolfinx_hdg_apost as hdg

    name = {"manufactured": "random", "questions": "question", "reactions": "reaction"}
    make = getattr(import_module(kind := kind_of(seed)), f"{name.get(kind, kind)}_case")
    # Every fifth case has a higher degree than the test suite compiles.
    case = make(seed, **({} if seed % 5 else {"order": 3}))
    if kind == "transients":
        return vars(case.draw) | {"kind": kind} | import_module(kind).verdict(case)
    solution, bound = case.solve(), getattr(case, "estimate", hdg.estimate)
    estimate, error = bound(solution), case.error(solution)
    results, ratios, misses, doubts, holds = [estimate], [], [], [], True
    if error is not None:
        results.append(sharp := bound(solution, sharp=True))
        holds = sharp.lower_bound <= error <= sharp.bound <= estimate.bound
        bounds = estimate.bound, sharp.bound, sharp.lower_bound
        ratios = [float(size / error) for size in bounds] if error else []
    for number, (goal, value, accuracy) in enumerate(case.outputs(solution) if outputs else ()):
        found = [hdg.enclose(solution, goal, sharp=s) for s in (False, True)[: 1 + (seed % 3 == 0)]]
        if number == 0 and seed // 4 % ADAPTED == 0:
            options = {"rtol": 1e-3, "max_dofs": MOST_DOFS, "max_steps": 3, "progress": False}
            found.append(hdg.adapt(case.problem, goal=goal, **options).enclosure)
        for enclosure in found:
            causes = excuses(case.draw, type(goal).__name__)
            if [any(cause in note for cause in causes) for note in enclosure.notes] == [True]:
                doubts.append("The manual gives this output no interval.")
                continue
            results.append(enclosure)
            gap = float(abs(value - enclosure.value))
            if enclosure.lower <= value <= enclosure.upper:
                misses += [gap / (enclosure.half_width or 1)] * (not enclosure.notes)
            elif gap <= enclosure.half_width + accuracy and accuracy:
                doubts.append("The exact value is not known well enough to tell.")
            else:
                holds = False
    return vars(case.draw) | {
        "kind": kind,
        "ratios": ratios,
        "misses": misses,
        "sound": bool(holds),
        "doubts": doubts,
        "withheld": [result.notes for result in results if result.status == "NOT guaranteed"],
        "proven": all(result.proven for result in results),
        "round_off": bool(estimate.contributions["rounding"] > 1e-3 * estimate.bound),
    }


def sources() -> list[Path]:
    """Return the files that decide a verdict: the package, and all that draws the cases."""
    package = Path(find_spec("dolfinx_hdg_apost").origin).parent
    return [file for folder in (package, *FOLDERS) for file in sorted(folder.rglob("*.py"))]


def fingerprint() -> str:
    """Return a name for the present state of `sources`."""
    contents = [(file.name, file.read_bytes()) for file in sources()]
    return hashlib.sha256(repr(contents).encode()).hexdigest()[:16]


class Store:
    """The finished cases of one state of the code. Each run appends to a file of its own."""

    def __init__(self, folder: Path | None) -> None:
        """Keep cases in `folder`, or only in memory if that is None."""
        self.folder, self.name, self.added = folder, f"{uuid.uuid4().hex}.jsonl", []

    def add(self, row: Row) -> None:
        """Record a case."""
        self.added.append(row)
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
            with (self.folder / self.name).open("a") as file:
                file.write(json.dumps(row) + "\n")

    def attempts(self) -> Iterator[Row]:
        """Yield what this run and all others have recorded."""
        if not self.folder:
            yield from self.added
            return
        for file in sorted(self.folder.glob("*.jsonl")):
            for line in file.read_bytes().splitlines():
                try:
                    yield json.loads(line)
                except ValueError:
                    continue  # A kill cut the line, so its case is not finished.

    def rows(self, seeds: range) -> list[Row]:
        """Return a row for each finished seed: a failed verdict, a passed one, or else an error."""
        attempts = [row for row in self.attempts() if row["seed"] in seeds]
        attempts.sort(key=lambda row: (row["seed"], "error" not in row, not passed(row)))
        return list({row["seed"]: row for row in attempts}.values())


def serve(check: Callable[[int], Row], pipe: Connection) -> None:
    """Answer each seed with its row, until the other end of the pipe is closed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        while True:
            seed = pipe.recv()
            try:
                row = check(seed)
            except Exception:
                row = {"seed": seed, "error": traceback.format_exc()}
            pipe.send(row)
            # Meshes hold MPI communicators until they are collected. What is left is mostly code.
            gc.collect()
            gc.freeze()
    except (EOFError, ConnectionError):
        return


class Worker:
    """A process that runs one case at a time, so that a crash can be traced to its seed."""

    def __init__(self, check: Callable[[int], Row]) -> None:
        """Start the process."""
        context = multiprocessing.get_context("spawn")
        self.pipe, other_end = context.Pipe()
        self.process = context.Process(target=serve, args=(check, other_end))
        self.process.start()
        other_end.close()
        self.count, self.seed, self.deadline = 0, -1, 0.0

    def start(self, seed: int, timeout: float) -> None:
        """Hand over a case."""
        self.count, self.seed, self.deadline = self.count + 1, seed, time.monotonic() + timeout
        with suppress(ConnectionError):  # `finish` reports a process that is gone.
            self.pipe.send(seed)

    def finish(self, *, last: bool) -> Row:
        """Return the row of a case that has ended or is overdue. An error ends the process too."""
        if not self.pipe.poll():
            self.stop(patience=0)
            return {"seed": self.seed, "error": "The case ran out of time."}
        try:
            row = self.pipe.recv()
        except (EOFError, ConnectionError):
            return {"seed": self.seed, "error": f"The worker crashed with status {self.stop()}."}
        if last or self.count == CASES_PER_WORKER or "error" in row:
            status = self.stop()
            if status and passed(row):
                return {"seed": self.seed, "error": f"The worker then ended with status {status}."}
        return row

    def stop(self, patience: float = 60) -> int:
        """End the process, by force after `patience` seconds, and return its exit status."""
        self.pipe.close()
        self.process.join(patience)
        self.process.kill()
        self.process.join()
        return self.process.exitcode


def run_all(
    check: Callable[[int], Row], seeds: Iterable[int], jobs: int, timeout: float
) -> Iterator[Row]:
    """Yield the row of each seed as it is finished, from `jobs` processes."""
    pending, busy = deque(seeds), []
    try:
        while pending or busy:
            while pending and len(busy) < jobs:
                busy.append(Worker(check))
                busy[-1].start(pending.popleft(), timeout)
            first = min(busy, key=lambda worker: worker.deadline)
            ready = wait([worker.pipe for worker in busy], first.deadline - time.monotonic())
            worker = next((worker for worker in busy if worker.pipe in ready), first)
            row = worker.finish(last=not pending)
            if worker.pipe.closed:
                busy.remove(worker)
            else:
                worker.start(pending.popleft(), timeout)
            yield row
    finally:
        for worker in busy:
            worker.stop(patience=0)


def passed(row: Row) -> bool:
    """Return whether a case ran to its end with no violation, and no guarantee was withheld."""
    return "error" not in row and row["sound"] and not row["withheld"]


def report(rows: list[Row]) -> str:
    """Return a Markdown table by kind of case: each bound over the error, least/median/largest."""
    judged = [row for row in rows if "error" not in row]
    kinds = {kind: [row for row in judged if row["kind"] == kind] for kind in ["narrow", *KINDS]}
    manufactured = [row for row in judged if row["kind"] == "manufactured"]
    ordinary = [row for row in manufactured if not row["round_off"]]
    isotropic = [row for row in ordinary if row["anisotropy"] == 1]
    groups = {
        "Scalar a, default solver": [row for row in isotropic if row["rtol"] is None],
        "Scalar a, `ksp_rtol` 0.1 to 1e-8": [row for row in isotropic if row["rtol"]],
        "Anisotropy 10": [row for row in ordinary if row["anisotropy"] == 10],
        "Anisotropy 1e5": [row for row in ordinary if row["anisotropy"] == 1e5],
        "Bound near round-off": [row for row in manufactured if row["round_off"]],
    }
    titles = {
        "narrow": lambda row: f"Narrow {row['place']}",
        "curved": lambda row: f"Curved, {row['body']}",
        "questions": lambda row: "Points, means and energies",
        "reactions": lambda row: f"{'Strong' if row['strength'] > 1e2 else 'Weak'} reaction",
        "foreign": lambda row: f"Function, {row['function']}",
        "marked": lambda row: f"Marker, {row['marker']}",
        "tabulated": lambda row: f"Table, {row['table']}",
        "singular": lambda row: f"Singular, {row['singularity']}",
        "in_space": lambda row: "Solution in the space",
        "opened": lambda row: f"Open space, {row['body']}",
        "transients": lambda row: f"In time, {row['body']}",
        "periodic": lambda row: f"Periodic cells in {row['dim']}D",
        "joined": lambda row: f"Joints and extremes in {row['dim']}D, {row['body']}",
        "drawn": lambda row: f"Drawn in {row['dim']}D, {row['cells']}",
    }
    for kind, title in titles.items():
        for row in sorted(kinds[kind], key=title):
            groups.setdefault(title(row), []).append(row)
    counts = "Count | Violations | Not guaranteed | Estimated | Undecided"
    lines = [f"| Cases | {counts} | Default | Sharp | Lower |", "|---" * 9 + "|"]
    for name, group in groups.items():
        if group:
            flags = [
                (1, not row["sound"], bool(row["withheld"]), not row["proven"], bool(row["doubts"]))
                for row in group
            ]
            counts, known = np.sum(flags, axis=0), [row["ratios"] for row in group if row["ratios"]]
            spreads = np.quantile(known, [0, 0.5, 1], axis=0).T if known else [()] * 3
            ratios = (" / ".join(f"{value:.4g}" for value in spread) for spread in spreads)
            lines.append("| " + " | ".join([name, *map(str, counts), *ratios]) + " |")
    if errors := len(rows) - len(judged):
        lines.append(f"| Raised, crashed or hung | {errors} |" + " |" * 7)
    if misses := [miss for row in judged for miss in row["misses"]]:
        lines.append(f"\n{len(misses)} intervals, none off by over {max(misses):.2f} half-widths.")
    return "\n".join(lines)


def part(text: str) -> tuple[int, int]:
    """Return the two numbers of I/N."""
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal() and 1 <= int(index) <= int(count)):
        raise argparse.ArgumentTypeError(f"{text} is no part. Give I/N with 1 ≤ I ≤ N, as in 2/4.")
    return int(index), int(count)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the options."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", type=int, default=1000, help="how many cases to run")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first case")
    parser.add_argument("--outputs", action="store_true", help="check intervals for outputs too")
    parser.add_argument("--part", type=part, default="1/1", help="run only this share, as in 2/4")
    parser.add_argument("--jobs", type=int, default=2, help="how many worker processes to use")
    parser.add_argument("--store", type=Path, help="a folder that keeps the finished cases")
    parser.add_argument("--timeout", type=int, default=1800, help="the seconds a case may take")
    options = parser.parse_args(argv)
    for name in ("jobs", "timeout"):
        if getattr(options, name) < 1:
            parser.error(f"--{name} is {getattr(options, name)}. Give 1 or more.")
    return options


def main(argv: Sequence[str] | None = None, check: Callable[[int, bool], Row] = run) -> int:
    """Run the cases that are left, and print the table after any case that fails."""
    options, code = parse(argv), fingerprint()
    seeds, (index, count) = range(options.first, options.first + options.cases), options.part
    share = seeds[len(seeds) * (index - 1) // count : len(seeds) * index // count]
    kind = "outputs" if options.outputs else "bounds"
    store = Store(options.store and options.store / f"{kind}-{code}")
    judged = {row["seed"] for row in store.rows(seeds) if "error" not in row}
    left = [seed for seed in share if seed not in judged]

    os.environ.update(WORKER_SETTINGS)
    check_seed = partial(check, outputs=options.outputs)
    with closing(run_all(check_seed, left, options.jobs, options.timeout)) as finished:
        for number, row in enumerate(finished, 1):
            # A new worker would load the new code, and its verdicts would pass for the old code's.
            if options.store and fingerprint() != code:
                sys.exit("The source code changed during the run. Start it again.")
            store.add(row)
            if not passed(row):
                print(f"Seed {row['seed']} failed.", file=sys.stderr)
            if number % 50 == 0:
                print(f"{number} of {len(left)} cases are done.", file=sys.stderr)

    rows = store.rows(seeds)
    failures = [row for row in rows if not passed(row)]
    for row in failures:
        print(f"Seed {row['seed']}: {row.get('error', row)}\n")
    print(report(rows))
    held = sum(passed(row) and not row["doubts"] for row in rows)
    print(
        f"{len(rows)} of {len(seeds)} cases are finished: {held} hold, and {len(failures)} failed."
    )
    errors = {row["seed"] for row in store.attempts() if "error" in row}
    if retried := [row["seed"] for row in rows if passed(row) and row["seed"] in errors]:
        print(f"These seeds passed only when they were tried again: {retried}.")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
