"""Workarounds that apply only where a program is lowered for a CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import lax

T = TypeVar("T")


def on_cpu(workaround: Callable[..., T], plain: Callable[..., T], *arguments: Any) -> T:
    """Both are traced, and only the one for the platform being lowered for is compiled."""
    return lax.platform_dependent(*arguments, cpu=workaround, default=plain)


def cpu_branch(equation: Any) -> Any:
    """The CPU's traced function, if the equation is the choice that `on_cpu` made."""
    platforms = equation.params.get("branches_platforms") or ()
    branches = zip(platforms, equation.params.get("branches", ()), strict=False)
    return next((branch for names, branch in branches if names and "cpu" in names), None)
