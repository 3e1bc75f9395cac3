"""Random NumPy programs, as text, with many of the ways in which a trace could go astray."""

import copy
import re

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

KNOTS = np.array([-2.0, -0.5, 0.25, 0.5, 0.5001, 1.0, 3.0])
NAMES = {
    "np": np, "copy": copy, "special": special, "KNOTS": KNOTS, "VALUES": np.cos(5 * KNOTS),
    "BYTES": np.arange(0, 250, 20, dtype=np.uint8), "SINGLES": np.float32(KNOTS / 3),
    "SPLINE": CubicSpline(KNOTS[[0, 1, 2, 5, 6]], [1, -1, 2, 0, 1]),
}  # fmt: skip

# F, M and I stand for floats, truths and integers, and f, m and i for variables of those.
# C is a number and S a statement.
PARTS = {
    "F": """F + F; F - F; F * F; F / (2 + abs(F)); -F; F * C; F + C; C - F; F ** 3; abs(F) ** -2;
        np.sin(F); np.tan(F); np.sqrt(F); np.log10(abs(F)); np.log2(abs(F)); np.cbrt(F); np.exp2(F);
        np.hypot(F, C); np.floor(F); np.ceil(F); np.rint(F); np.round(F, 1); np.round(20 * F, -1);
        F % C; F // C; np.fmod(F, C); np.sign(F); np.heaviside(F, C); np.maximum(F, F);
        np.minimum(F, C); np.clip(F, 0, C); np.where(M, F, F); np.where(M, C, F); M * F; 1.0 * I;
        np.select([M, M], [F, C], 2); np.piecewise(F, [M], [lambda t: t * t, C]); f.copy(); f[:];
        np.piecewise(f, [M, M], [lambda t: np.add(t, 1, out=t), np.cos, 3]); copy.copy(f);
        copy.deepcopy(f); np.asarray(f); np.array(f); f.reshape(-1); f.ravel(); f.flatten(); f.real;
        f.astype(float, copy=False); np.max([f], axis=0); np.sum(f[None], axis=0);
        np.clip(f, None, None); np.stack([f, F]).T.ravel()[::2]; x.T.reshape(-1)[::3];
        x.reshape(-1)[: x.shape[1]]; np.mean([F, F], axis=0); np.linalg.norm([F, F], axis=0);
        np.polyval([1, C, 2], F); np.zeros(x.shape[1]); np.full(len(x[0]), C); np.ones_like(f);
        1.0 * F.astype(np.float32); np.interp(F, KNOTS, VALUES);
        np.interp(F, KNOTS, VALUES, left=C, right=2); SPLINE(F);
        np.interp(F, KNOTS[1:-1], VALUES[1:-1], period=2); VALUES[np.clip(I, -7, 6)]; VALUES[I % 7];
        VALUES.take(I, mode="clip"); (SINGLES[I % 7] * C).astype(float); np.arctan2(F, F);
        np.divide(F, f, out=np.ones_like(f), where=f != 0); f / len(f[M]); f * M.any()""",
    "M": """F < C; F <= C; F > F; F >= C; F == C; F != C; M & M; M | M; M ^ M; ~M; M + M; M * M;
        I > 1; I == 2; I < 0; np.isclose(F, C, atol=0.1); np.logical_and(M, F); F.astype(bool);
        m.copy(); np.sum([M, M], axis=0, dtype=bool); np.all([M, M], axis=0); np.any(x > C, axis=0);
        m[:]; np.full(x.shape[1], True); np.zeros(x.shape[1], dtype=bool); SINGLES[I % 7] > C;
        np.where(M, M, M); (M.astype(np.float32) * C) == C; np.maximum(M, M)""",
    "I": """F.astype(int); (4 * F).astype(np.int32); (200 * F).astype(np.int8); M.astype(int);
        I + I; np.floor(3 * F).astype(int); np.rint(F).astype(int); (F // C).astype(int); I - 1;
        2 - I; -I; I * I; I // 2; I // I; I % 3; I * 2**62; np.minimum(I, 2);
        np.sum([M, M], axis=0); abs(I); np.searchsorted(KNOTS, F);
        KNOTS.searchsorted(F, side="right") - 1; np.digitize(F, KNOTS);
        np.digitize(F, KNOTS[::-1], right=True); BYTES[I % 13] * 2; BYTES[np.clip(I, 0, 12)] - 50;
        M.astype(np.uint8) - M; np.where(M, I, 3); np.reciprocal(1 + M); i.copy();
        np.zeros_like(i)""",
    "S": """f = F; f = F; m = M; i = I; f += F; f *= C; f[:] = F; f[...] = C; f[M] = C;
        f[m] = (F)[m]; f[m] += (F)[m]; f[m] = (F)[~m]; f[m][:] = C; f[np.where(m)] = (F)[m];
        i[M] = 2.7; i += M; m |= M; f[np.nonzero(m)[0]] = C; m[M] = False;
        np.add(F, C, out=f, where=M); f[m] = m.sum(); x -= C; x[:, m] *= 2; x[x < C] = 0;
        f[m] = np.ones(f[m].shape) * C; np.clip(f, 0, 1, out=f); f.fill(C);
        if m.any(): f[m] = (F)[m]; if np.any(m): f = np.where(m, F, f); if m.all(): f = f * m;
        if len(f[m]) > 0: f[m] = C; if not m.any(): f = f + 1; if f[m].size: f[m] *= 2""",
}  # fmt: skip
LEAVES = {"F": ["x[0]", "x[1]", "f", "f", "f"], "M": ["m", "m", "x[0] > 0.5"], "I": ["i"]}
CONSTANTS = [0.1, 0.25, 0.5, 1.0, 2.0, 3.0]


def expand(rng, kind, depth):
    """Return a random text of a kind."""
    if kind == "C":
        return repr(float(rng.choice(CONSTANTS)))
    if depth == 0 and kind != "S":
        return f"({rng.choice(LEAVES[kind])})"
    text = rng.choice(PARTS[kind].split(";")).strip()
    text = re.sub(r"\b[FMIC]\b", lambda part: expand(rng, part[0], rng.integers(depth)), text)
    return text if kind == "S" else f"({text})"


def random_program(rng):
    """Return the text of a callable, and the callable."""
    lines = ["f0, f1, m0, m1 = x[0] * 1, x[1], x[0] < 0.25, x[0] > x[1]"]
    lines += ["i0, i1 = (3 * x[0]).astype(int), 1 * m1"]
    for _ in range(rng.integers(1, 5)):
        statement, mask = expand(rng, "S", 3), f"m{rng.integers(2)}"
        statement = re.sub(r"\b[fi]\b", lambda v: f"{v[0]}{rng.integers(2)}", statement)
        lines.append(re.sub(r"\bm\b", mask, statement))
    lines.append("return f0 + 2 * f1 + 3 * m0 + 5 * m1 + 0.5 * i0 + 0.25 * i1")
    text, names = "\n    ".join(["def program(x):", *lines]), NAMES | {"__name__": __name__}
    exec(text, names)
    return text, names["program"]
