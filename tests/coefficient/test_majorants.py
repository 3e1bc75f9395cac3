"""The bounds on the coefficient of curved cells hold at points, and the energies with it."""

import numpy as np
import pytest
from numpy.polynomial import chebyshev
from ranks import serial_only
from round_models import layers, shapes_of

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._simplex import Points, Simplices, reference
from dolfinx_hdg_apost.coefficient._curved import CurvedCells
from dolfinx_hdg_apost.data import Datum, Field, Pieces
from dolfinx_hdg_apost.problem import statement_of
from dolfinx_hdg_apost.schemes import discretize

pytestmark = serial_only
MODELS = {
    "circles": ("disc", 1.1, 1, 2),
    "order 3": ("disc", 1.1, 3, 0),
    "both": ("disc", 1.1, 2, 1),
    "cylinders": ("pipe", 1.0, 1, 2),
    "spheres": ("ball", 1.0, 1, 2),
    "order 3 in 3D": ("pipe", 1.0, 3, 0),
}


@pytest.mark.long(but=4)
@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_extremes_and_energies_hold_those_of_a_fine_rule(name, varies):
    kind, size, order, count = MODELS[name]
    a = (lambda x: np.exp(x[0] * x[1] / 2)) if varies else 3.0
    model = layers(kind, [1, 2], size, order, length=0.5)
    problem = hdg.Problem(**model, coefficient=a, shapes=shapes_of(kind, count))
    data = discretize(problem, hdg.Primal(1))
    cells, d, rng = data.cells, data.cells.dim, np.random.default_rng(0)
    sigma, v = rng.normal(size=(2, cells.count, d, d + 1))
    # The flux is close to a v, so that their difference needs all the digits.
    sigma = data.coefficient.times(v) + 0.03 * sigma
    found = data.coefficient.distances(sigma, 0 * v, v, True)
    value, error = data.coefficient.products((sigma, v), (sigma, v))
    (group,) = (group for group in data.coefficient.groups if isinstance(group, CurvedCells))
    assert len(group.on) == (cells.kinds > 0).sum() > 0

    pieces = Pieces.whole(Simplices.of_cells(cells)).split()
    (local, weights), cell = reference.rule(d, 30 if d == 2 else 18), pieces.owner
    points = Points(pieces.of[cell], local, pieces.corners)
    w, values = data.metric.whiten[cell, None], data.coefficient.at(points)
    b = w @ (values if values.ndim > 2 else values[..., None, None] * np.eye(d)) @ w.swapaxes(2, 3)
    s, g = (reference.evaluate(f[cell], points.in_cell).swapaxes(1, 2) for f in (sigma, v))
    flux = np.einsum("nqij,nqj->nqi", b, g)
    gap, energy = (
        cells.volume * np.bincount(cell, pieces.share * ((x * y).sum(axis=2) @ weights))
        for x, y in ((s - flux, np.linalg.solve(b, (s - flux)[..., None])[..., 0]), (g, flux))
    )
    spectra = np.linalg.eigvalsh(b)
    assert (spectra <= found.kappa_plus[cell, None, None] * (1 + 1e-12)).all()
    assert (spectra * found.kappa_minus[cell, None, None] >= 1 - 1e-12).all()
    assert (gap <= found.flux**2 * (1 + 1e-12)).all() and found.flux @ found.flux < 1.3 * gap.sum()
    assert (np.abs(gap / 2 - energy - value) <= error + 1e-12 * energy).all()


@pytest.mark.parametrize("name", ["circles", "order 3", "spheres"])
def test_tails_bound_chebyshevs_terms_on_chords(name):
    kind, size, order, count = MODELS[name]
    problem = hdg.Problem(**layers(kind, [1, 2], size, order), shapes=shapes_of(kind, count))
    a = discretize(problem, hdg.Primal(1)).coefficient
    rng, line = np.random.default_rng(1), chebyshev.chebpts1(24)
    for pieces, found in a.groups[-1]._cover.parts:
        d, t = pieces.of.dim, (1 + line[:, None]) / 2
        whiten = np.linalg.inv(found.root)[:, None]
        for end in range(1, d + 1):
            start = np.insert(rng.dirichlet(np.full(d, 0.3)), end, 0)
            moving = start * (np.arange(d + 1) < end)
            chord = start + t * (moving.sum() * np.eye(d + 1)[end] - moving)
            b = whiten @ a.at(pieces.points(chord)) @ whiten.swapaxes(2, 3)
            for tails, values in zip(
                found.tails.swapaxes(0, 1), (np.linalg.inv(b), b), strict=True
            ):
                terms = np.einsum(
                    "kq,nqij->nkij", np.linalg.inv(chebyshev.chebvander(line, 23)), values
                )
                sizes = np.linalg.norm(terms, 2, axis=(2, 3))
                assert (np.cumsum(sizes[:, :0:-1], axis=1)[:, :-9:-1] <= tails[:, :8] + 1e-12).all()


@pytest.mark.parametrize("name", MODELS)
def test_closed_forms_of_the_measures_are_those_of_the_jacobian(name):
    kind, size, order, count = MODELS[name]
    model = layers(kind, [1, 2], size, order, length=0.5)
    cells = statement_of(hdg.Problem(**model, shapes=shapes_of(kind, count))).cells
    for scaling, flags in (("volume", cells.kinds >= 0), ("surface", cells.boundary)):
        on, one = Simplices.flagged(cells, flags), [Datum("one", 1, cells)]
        points = Points(on, reference.rule(on.dim, 5)[0])
        jacobian = cells.curving.on(on.cell).jacobian(points.in_cell, cells.gradients[on.cell])
        ratio = np.linalg.det(jacobian)
        if scaling == "surface":
            ratio *= np.linalg.norm(
                on.normals[:, None, None] @ np.linalg.inv(jacobian), axis=(2, 3)
            )
        found = Field("one", one, flags - 1, scaling).frozen(cells).evaluate(points)
        assert np.abs(found / ratio - 1).max() < 1e-13
