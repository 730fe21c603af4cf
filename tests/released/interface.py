"""The public names of the gmjax that is importable. Run it on a release to record them."""

import dataclasses
import inspect

import gmjax
import gmjax.plot
import gmjax.problems

_STARS = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}


def _parameters(fn):
    """`a` is required, `a=` has a default, and `.a` can only be given by name."""
    try:
        parameters = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        _STARS.get(p.kind, "." * (p.kind == p.KEYWORD_ONLY))
        + p.name
        + "=" * (p.default is not p.empty)
        for p in parameters
        if p.name != "self" and not p.name.startswith("_")
    ]


def _members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("gmjax")]
    names = {name for base in own for name in vars(base)}
    fields = {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for name in sorted(name for name in names | fields if not name.startswith("_")):
        member = getattr(cls, name, None)
        yield name, _parameters(member) if inspect.isfunction(member) else []


def interface():
    """Each public name, with its parameters."""
    found = {}
    for module in (gmjax, gmjax.plot, gmjax.problems):
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(value):
                found[label] = _parameters(value) if callable(value) else []
                continue
            found[label] = _parameters(value.__init__)
            found |= {f"{label}.{member}": given for member, given in _members(value)}
    return found


if __name__ == "__main__":
    for name, parameters in sorted(interface().items()):
        print(name, *parameters)
