"""The bounds on the coefficient of curved cells hold at points, and the energies with it."""

import numpy as np
import pytest
from ranks import serial_only
from round_models import layers, shapes_of

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._simplex import Points, Simplices, reference
from dolfinx_hdg_apost.coefficient._curved import Cover
from dolfinx_hdg_apost.data import Pieces
from dolfinx_hdg_apost.schemes import discretize

pytestmark = serial_only
MODELS = {
    "circles": ("disc", 1.1, 1, 2),
    "order 3": ("disc", 1.1, 3, 0),
    "both": ("disc", 1.1, 2, 1),
    "cylinders": ("pipe", 1.0, 1, 2),
}


@pytest.mark.long(but=4)
@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_extremes_and_energies_hold_those_of_a_fine_rule(name, varies, monkeypatch):
    kind, size, order, count = MODELS[name]
    rules, original = [], Cover.rules
    monkeypatch.setattr(Cover, "rules", lambda *a: rules.append(original(*a)) or rules[-1])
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
    assert sum(len(batch[0]) for batch in rules[0][0]) >= (cells.kinds > 0).sum() > 0

    pieces = Pieces.whole(Simplices.of_cells(cells)).split()
    (local, weights), cell = reference.rule(d, 30 if d == 2 else 14), pieces.owner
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
