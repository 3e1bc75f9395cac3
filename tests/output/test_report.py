"""The report of a run, as a browser would parse it."""

import base64
import io
from fractions import Fraction
from html.parser import HTMLParser

import matplotlib.image
import pytest
import ufl
from dolfinx import fem, mesh
from ranks import box, raises_everywhere
from support import COMM, untraceable

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.output import _report

pytestmark = pytest.mark.parallel
NAME = '<script src="a.js">θ & $x^$</script>'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = "\n".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_it_holds_the_problem_that_was_solved_and_names_stay_text(shared_path):
    def part(x):
        return x[0] < 0.5

    part.__name__, msh = "<b>left</b>", box(2, 2)
    problem = hdg.Problem(msh, source=(load := fem.Constant(msh, 2.0)), reaction={part: 0.0})
    goals = {NAME: hdg.Maximum(), "rough": hdg.Integral({part: untraceable(lambda x: x[0])})}
    result = hdg.adapt(problem, hdg.Primal(2), goal=goals, rtol={"rough": 1e-9}, max_steps=3)
    load.value = 7.0
    result.report(shared_path / "new" / "run.html")
    page = Page(shared_path / "new" / "run.html")
    assert not page.tags & {"script", "b", "link"} and "<b>left</b>" in page.text
    _, asked, _, _, lower, upper, status, place = page.texts[page.texts.index(NAME) :][:8]
    assert (asked, status) == ("Maximum()", "proven") and len(place.split(",")) == 2
    assert Fraction(lower) < 2 * 0.0736713532815 < Fraction(upper)
    assert "rtol = {'rough': 1e-09}" in page.text
    assert "Constant 2" in page.text and result.enclosures["rough"].assumptions[0] in page.text
    assert "estimated rests on" in page.text and len(page.sources) == 3
    for source in page.sources:
        content = base64.b64decode(source.removeprefix("data:image/png;base64,"), validate=True)
        assert matplotlib.image.imread(io.BytesIO(content)).std() > 0.05


@pytest.mark.parametrize("dim", [1, 3])
def test_a_run_without_a_goal(shared_path, dim):
    msh = box(3, 2) if dim == 3 else mesh.create_unit_interval(COMM, 4)
    result = hdg.adapt(hdg.Problem(msh, source=1.0), hdg.Primal(1), max_steps=2)
    result.report(shared_path / "run.html")
    assert "energy error" in Page(shared_path / "run.html").texts


def test_it_replaces_only_an_earlier_report(shared_path, monkeypatch):
    monkeypatch.setattr(_report.util, "find_spec", lambda name: None)
    result = hdg.adapt(hdg.Problem(box(2, 2), source=1.0), max_steps=1)
    result.report(path := shared_path / "a.html")
    result.report(path)
    assert "Matplotlib was not installed" in Page(path).text
    COMM.barrier()
    if COMM.rank == 0:
        path.write_bytes(path.read_bytes().replace(b"</h1>", b"</h1>Checked."))
    with raises_everywhere(FileExistsError, "no earlier report"):
        result.report(path)
    with pytest.raises(ValueError, match="a report is HTML"):
        result.report(shared_path / "a.pdf")
    assert "Checked." in Page(path).text


def test_a_formula_of_shared_terms_is_not_spelt_out():
    formula = ufl.SpatialCoordinate(box(2, 2))[0]
    for _ in range(60):
        formula = ufl.sin(formula) * formula
    assert str(hdg.Integral(formula)) == "Integral(weight=a long formula)"
