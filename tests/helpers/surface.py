"""The names that the package offers, with their members and their arguments."""

import dataclasses
import inspect
import re

import dolfinx_hdg_apost as hdg

MODULES = {"hdg": hdg, "hdg.gallery": hdg.gallery, "hdg.plot": hdg.plot}


def arguments(name, function):
    """Yield a line for each argument, so that new ones break nothing."""
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        place = position if argument.kind is argument.POSITIONAL_OR_KEYWORD else "*"
        default = "" if argument.default is argument.empty else f"={argument.default!r}"
        if argument.name != "self" and not argument.name.startswith("_"):
            yield f"{name}({place}: {argument.name}{default})"
            yield f"{name}({place}: {argument.name})"


def members(name, kind):
    yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-1])
    if not issubclass(kind, Exception | tuple):
        yield from arguments(name, kind)
    own = [base for base in kind.__mro__ if base.__module__.startswith(hdg.__name__)]
    names = {
        *(name for base in own for name in vars(base)),
        *re.findall(r"self\.(\w+)(?:[:,]| =)", inspect.getsource(kind)),
    }
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for member in sorted(n for n in names if not n.startswith("_")):
        yield f"{name}.{member}"
        if inspect.isroutine(value := getattr(kind, member, None)) and callable(value):
            yield from arguments(f"{name}.{member}", value)


def lines():
    found = []
    for path, module in MODULES.items():
        for name in module.__all__:
            found.append(f"{path}.{name}")
            if inspect.isclass(value := getattr(module, name)):
                found += members(name, value)
            elif inspect.isfunction(value):
                found += arguments(name, value)
    return list(dict.fromkeys(found))
