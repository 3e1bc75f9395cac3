"""A long step shows its stage in a terminal, and an interrupt ends it."""

import io
import signal
import time

import pytest
from ranks import box, serial_only

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.adaptivity import _progress
from dolfinx_hdg_apost.solver._linear._multigrid import Multigrid

pytestmark = serial_only


class Terminal(io.StringIO):
    def isatty(self):
        return True


def run_with(action, monkeypatch, **options):
    """Adapt, with an action in each iteration of the solver."""
    apply = Multigrid.apply
    monkeypatch.setattr(Multigrid, "apply", lambda *a: action() or apply(*a))
    options |= {"max_steps": 1, "petsc_options": {"ksp_type": "cg"}}
    return hdg.adapt(hdg.Problem(box(3, 4), source=1.0), hdg.Primal(2), **options)


@pytest.mark.parametrize("progress", [None, False])
def test_terminal_shows_the_stage_and_erases_it(progress, monkeypatch):
    monkeypatch.setattr("sys.stdout", terminal := Terminal())
    monkeypatch.setattr(_progress, "_DELAY", 0)
    monkeypatch.setattr(_progress, "_INTERVAL", 0.001)

    def wait():
        while progress is None and "iterate" not in terminal.getvalue():
            time.sleep(0.001)

    result = run_with(wait, monkeypatch, progress=progress)
    *passing, last = terminal.getvalue().split("\r\x1b[K")
    if progress is None:
        assert last.startswith(str(result.history[-1])) and "\n" not in "".join(passing)
    else:
        assert not passing and not last


def test_interrupt_inside_the_solver_ends_the_run(monkeypatch, request):
    # A job in the background starts with the signal ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    with pytest.raises(KeyboardInterrupt):
        run_with(lambda: signal.raise_signal(signal.SIGINT), monkeypatch)
