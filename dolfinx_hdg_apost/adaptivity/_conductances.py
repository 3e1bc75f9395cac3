"""The matrix of capacitances or thermal couplings."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from ..goals import Coupling
from ..output import Result
from ..problem import Key, Problem, check_key, label
from ._adapt import adapt

_ASKED = "The flux through {} with {} at 1, all else at 0, and no load"


def conductances(problem: Problem, keys: Iterable[Key], **options: Any) -> Result:
    """Enclose the capacitances or thermal couplings between some parts, by `adapt`. Collective.

    `enclosures[a, b]` of the result is the flux through a when b is at 1, all other Dirichlet and
    ambient values are 0, and there is no other load. The matrix is symmetric. Each key takes one
    solve on each mesh. The result's `solution` is that of the problem as it was given.

    Args:
        problem: The materials and the kinds of condition.
        keys: Parts that have a Dirichlet value or a film coefficient.
        **options: Those of `adapt`, but for `goal`. A dict of tolerances has the keys (a, b).
    """
    if isinstance(keys, str) or not isinstance(keys, Iterable) or not (keys := list(keys)):
        raise TypeError(f"keys is {keys!r}. Give a list of keys, such as ['left', 'right'].")
    for key in keys:
        check_key("keys", key)
        if keys.count(key) > 1:
            raise ValueError(f"keys has {label(key)} twice. Name each part once.")
    titles = {key: label(key) for key in keys}
    if len(set(titles.values())) < len(keys):
        titles = {key: str(i) for i, key in enumerate(keys)}
    names, goals = dict[tuple, str](), dict[str, Coupling]()
    for i, a in enumerate(keys):
        for j, b in enumerate(keys):
            names[a, b] = f"[{titles[keys[min(i, j)]]}, {titles[keys[max(i, j)]]}]"
            goals.setdefault(names[a, b], Coupling(a, b))
    for option in ("tol", "rtol"):
        if isinstance(given := options.get(option), Mapping):
            if unknown := given.keys() - names.keys():
                raise ValueError(f"{option} names {label(unknown.pop())}. Give pairs of the keys.")
            options[option] = {
                names[pair]: given[pair]
                for pair in sorted(given, key=given.__getitem__, reverse=True)
            }
    result = adapt(problem, goal=goals, **options)
    return replace(
        result,
        enclosures={pair: result.enclosures[name] for pair, name in names.items()},
        _titles={(a, b): f"[{titles[a]}, {titles[b]}]" for a, b in names},
        _asked={(a, b): _ASKED.format(titles[a], titles[b]) for a, b in names},
    )
