"""The data that a bilinear and a linear form state."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.classes import Expr

from ..._backend import Array, collective, parallel, warn
from ..._simplex import Cells
from ...data import DatumLike, terminals
from .._mesh import REST, Given, Layout, Region, Tags
from ._assembly import check_by_assembly
from ._conditions import conditions_in, read_conditions
from ._sides import takes_means
from ._terms import LOAD, MASS, Pattern, Term, added, iterates_of, terms_of
from ._variants import checked, without_multiplier


def _coefficient(factors: dict[Pattern, Expr], size: int) -> Expr | None:
    """Return the a in a∇u·∇v, as a scalar if it is one."""
    axes = [(i, j) for i in range(size) for j in range(size)]
    entries = {(i, j): factors.get(((0, (i,)), (1, (j,))), ufl.zero()) for i, j in axes}
    if all(entry == (entries[0, 0] if i == j else ufl.zero()) for (i, j), entry in entries.items()):
        return None if isinstance(entries[0, 0], ufl.classes.Zero) else entries[0, 0]
    return ufl.as_matrix([[entries[i, j] for j in range(size)] for i in range(size)])


def _clash(comm: Any, one: mesh.MeshTags, other: mesh.MeshTags) -> bool:
    """Return whether two sets give the same tag to different entities. Collective."""
    first, second = (
        set().union(*comm.allgather(np.unique(tags.values).tolist())) for tags in (one, other)
    )
    differs = any(not np.array_equal(one.find(tag), other.find(tag)) for tag in first & second)
    return parallel.anywhere(comm, differs)


class Reading:
    """The terms of two forms. All methods are collective.

    Attributes:
        mesh: Theirs.
    """

    def __init__(self, a: Any, L: Any, is_revolved: bool) -> None:
        a, L, self._balanced = without_multiplier(a, L, is_revolved)
        self._forms, self._is_revolved = (checked("a", a), checked("L", L)), is_revolved
        if not (arguments := self._forms[0].arguments()):
            raise ValueError("a has no test and trial functions. Give a bilinear form.")
        self._space = arguments[0].ufl_function_space()
        if not isinstance(getattr(self._space, "mesh", None), mesh.Mesh):
            raise TypeError("a is not defined on a DOLFINx space. Use dolfinx.fem.functionspace.")
        self.mesh: mesh.Mesh = self._space.mesh
        with collective(self.mesh.comm):
            iterates = iterates_of(self._forms[0])
            self._terms = terms_of("a", self._forms[0], 2, is_revolved, iterates)
            self._terms += terms_of("L", self._forms[1], 1, is_revolved, iterates)
        for name, form in zip("aL", self._forms, strict=True):
            elements = {argument.ufl_element() for argument in form.arguments()}
            if elements - {self._space.ufl_element()}:
                raise ValueError(f"{name} has a trial or test function of another space. Use one.")
            if set(form.ufl_domains()) - {self.mesh.ufl_domain()}:
                raise ValueError(f"{name} refers to several meshes. Give forms on one.")

    def tags(self, *measures: str) -> mesh.MeshTags | None:
        """Return the first `MeshTags` of some measures, unless one of their tags is ambiguous."""
        for name in measures:
            found = {id(term.tags): term.tags for term in self._terms if term.measure == name}
            if sets := [tags for tags in found.values() if isinstance(tags, mesh.MeshTags)]:
                clashes = (_clash(self.mesh.comm, sets[0], other) for other in sets[1:])
                return None if any(clashes) else sets[0]
        return None

    def _places(self, given: Given) -> list[Array]:
        """Flag the cells or the facets of each term."""
        cells, is_facet = given.cells, given.splitting.sides >= 0 if given.splitting else True
        whole = {
            "dx": np.ones(cells.count, bool),
            "ds": cells.boundary & is_facet,
            "dS": ~cells.boundary & is_facet,
        }
        known, places = dict[int, Tags](), []
        for term in self._terms:
            places.append(whole[term.measure])
            if term.tag is None:
                continue
            if not isinstance(term.tags, mesh.MeshTags):
                raise ValueError(
                    f"The term {term.text} has no MeshTags. Give them to its measure, as "
                    "subdomain_data."
                )
            if id(term.tags) not in known:
                kind = "cell" if term.measure == "dx" else "facet"
                known[id(term.tags)] = given.read(kind, term.tags)
            places[-1] = places[-1] & (known[id(term.tags)].values == term.tag)
            if not parallel.anywhere(cells.comm, places[-1]):
                warn(
                    f"The term {term.text} adds nothing, since its measure is empty. Check the tag."
                )
        return places

    def _regions(
        self, cells: Cells, places: list[Array], measure: str, held: Array | bool = False
    ) -> Iterator[tuple[Region, dict[Pattern, Expr]]]:
        """Yield the regions that the same terms cover, off the `held` facets, and their factors."""
        chosen = [i for i, term in enumerate(self._terms) if term.measure == measure]
        by_tag = {(id(self._terms[i].tags), self._terms[i].tag): places[i] for i in chosen}
        parts: list[tuple[Any, set]] = [(~np.asarray(held), set())]
        for key, flags in by_tag.items():
            parts = [
                item
                for f, keys in parts
                for item in ((f & flags, keys | {key}), (f & ~flags, keys))
            ]
            is_there = parallel.reduced(cells.comm, [part.any() for part, _ in parts]) > 0
            parts = [part for part, there in zip(parts, is_there, strict=True) if there]
        for flags, keys in parts:
            terms = [self._terms[i] for i in chosen]
            terms = [term for term in terms if (id(term.tags), term.tag) in keys]
            if factors := added(*(term.factors for term in terms)):
                tags = sorted({term.tag for term in terms if term.tag is not None})
                name = measure + (f"({', '.join(map(str, tags))})" if tags else "")
                yield Region(name, flags), factors

    def _in_cells(self, cells: Cells, places: list[Array]) -> dict[str, dict[Region, Expr]]:
        data: dict[str, dict] = {"source": {}, "coefficient": {}, "reaction": {}}
        size, fluxes = self.mesh.geometry.dim, {}
        for region, factors in self._regions(cells, places, "dx"):
            a = _coefficient(factors, size)
            for target, value in zip(
                data.values(), (factors.get(LOAD), a, factors.get(MASS)), strict=True
            ):
                if value is not None:
                    target[region] = value
            if any(((0, (i,)),) in factors for i in range(size)):
                fluxes[region] = [factors.get(((0, (i,)),), ufl.zero()) for i in range(size)]
        return data | {"impressed_flux": fluxes}

    def _dirichlet(
        self, msh: Given, places: list[Array], bcs: Any, given: DatumLike
    ) -> tuple[DatumLike, Array | bool]:
        """Return the argument `dirichlet`, and the facets on which it overrules the forms."""
        cells, tags = msh.cells, msh.tags[1]
        if self._balanced is not None:
            if bcs or given is not None:
                raise ValueError(
                    "a has a multiplier for the mean of u, and u is held too. Drop one."
                )
            return self._balanced, False
        if isinstance(given, Mapping):
            layout = Layout(tags, [("dirichlet", key) for key in given if key is not REST])
            return given, layout.choice >= 0
        if conditions_in(given) is not None:
            bcs, given = given, None
        if (conditions := conditions_in(() if bcs is None else bcs)) is None:
            raise TypeError(f"bcs is {bcs!r}. Give a list of DirichletBCs.")
        if given is not None and not conditions:
            return given, False
        named = np.zeros(cells.facets.shape, bool)
        for term, flags in zip(self._terms, places, strict=True):
            if term.measure == "ds" and term.tag is not None:
                named |= flags
        may_float = not any(MASS in t.factors and t.measure != "dS" for t in self._terms)
        found = read_conditions(conditions, tags, msh.splitting, named, may_float)
        if found and given is not None:
            found = dict.fromkeys(found, given)
        return found, next((region.flags for region in found), False)

    def data(self, given: Given, bcs: Any, dirichlet: DatumLike) -> dict[str, DatumLike]:
        """Return the data arguments of `Problem`. `dirichlet` is as for `from_forms`."""
        inner = [term for term in self._terms if term.measure == "dS"]
        for key in dict.fromkeys((id(term.tags), term.tag) for term in inner):
            terms = [term for term in inner if (id(term.tags), term.tag) == key]
            if not takes_means([term.summand for term in terms]):
                raise ValueError(
                    "The forms differ between the two sides of a facet, or mix them, so Problem "
                    f"cannot state {_listed(terms)}. A datum that may jump must come as avg(g)."
                )
        cells, places = given.cells, self._places(given)
        data: dict[str, Any] = self._in_cells(cells, places)
        data["dirichlet"], held = self._dirichlet(given, places, bcs, dirichlet)
        data["neumann"], data["robin"], data["contact"] = {}, {}, {}
        for measure in ("ds", "dS"):
            for region, factors in self._regions(cells, places, measure, held):
                if MASS in factors and measure == "ds":
                    data["robin"][region] = factors[MASS], factors.get(LOAD, ufl.zero())
                    continue
                for name, pattern in (("neumann", LOAD), ("contact", MASS)):
                    data[name] |= {region: factors[pattern]} if pattern in factors else {}
        if place := check_by_assembly(
            self._forms, self._space, given, data, held, self._is_revolved
        ):
            raise ValueError(
                f"The forms differ near {place} from the problem that was read from them, so "
                f"Problem cannot state one of {_listed(inner or self._terms)}."
            )
        for name in ("source", "coefficient", "reaction"):
            regions = list(data[name])
            if len(regions) == 1 and not parallel.anywhere(cells.comm, ~regions[0].flags):
                data[name] = data[name][regions[0]]
        return data

    def capacity(self, given: Given, capacity: Any, initial: DatumLike) -> DatumLike:
        """Return the datum for an argument that may be a form. Refuse the forms of a time step."""
        inside = [term.factors for term in self._terms if term.measure == "dx"]
        read = [item for own in inside if LOAD in own for item in terminals(own[LOAD])]
        first = terminals(initial) if isinstance(initial, Expr) else []
        if any(MASS in own for own in inside) and any(
            item.ufl_element() == self._space.ufl_element() or item in first
            if isinstance(item, fem.Function)
            else isinstance(item, fem.Constant) and item in first
            for item in read
        ):
            raise ValueError(
                "The forms seem to be those of a time step, with a mass in a and the last u in L. "
                "Beside capacity, give those of the steady problem. If they are, give capacity and "
                "initial by replace."
            )
        if not isinstance(capacity, ufl.Form):
            if self._is_revolved:
                raise ValueError(
                    "capacity is a datum, but the forms may or may not have the factor 2π. Give it "
                    "as a form with the same factor, such as m * u * v * x[0] * dx."
                )
            return capacity
        own = Reading(capacity, 0, self._is_revolved)
        kinds = {(term.measure, pattern) for term in own._terms for pattern in term.factors}
        if kinds != {("dx", MASS)} or own.mesh is not self.mesh:
            raise ValueError("capacity has other terms than m * u * v * dx on the mesh of a.")
        return own._in_cells(given.cells, own._places(given))["reaction"]

    @property
    def bilinear_terms(self) -> str:
        """The terms of a, for a message. Not collective."""
        return _listed([term for term in self._terms if any(len(p) > 1 for p in term.factors)])


def _listed(terms: list[Term], most: int = 6) -> str:
    return ", ".join([term.text for term in terms[:most]] + ["and more"] * (len(terms) > most))
