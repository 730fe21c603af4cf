"""Dynamics in continuous time."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx

from .._checks import checks
from .forms import AbstractNoisyFunction, Mixed, as_noise, as_pytree, as_setting


class Continuous(AbstractNoisyFunction):
    """The dynamics dx = drift(x, u) dt + dw, over each step's duration. diffrax integrates them.

    The noise that a step adds is Gaussian, with the covariance of the equation linearised along
    the path from each component's mean. That is exact for a linear drift.

    Args:
        drift: Maps one state of shape (d,) and this step's input to its rate of change.
        diffusion: The covariance of dw per unit time, in any form that `Additive` takes but a
            mixture. By default there is none.
        duration: The time since the step before: a number, or a function of u.
        angles: The coordinates of the state that wrap at ±π.
        solver: An adaptive diffrax solver; by default `diffrax.Tsit5()`.
        rtol: The solver's relative tolerance. It is raised to what the dtype can meet.
        atol: Its absolute tolerance for the state. By default each coordinate gets its own, from
            its noise or its size, so that units do not matter.
        max_steps: Of the solver, in one step of the filter.
        adjoint: How diffrax differentiates. Its default serves reverse mode only; pass
            `diffrax.ForwardMode()` for `jax.jvp`.
        num_substeps: `simulate`, particles and ensembles draw a step in this many parts, so that
            a nonlinear drift can bend the noise.
    """

    duration: Any = eqx.field(kw_only=True)
    solver: Any = eqx.field(static=True, kw_only=True)
    rtol: float = eqx.field(static=True, kw_only=True)
    atol: float | None = eqx.field(static=True, kw_only=True)
    max_steps: int = eqx.field(static=True, kw_only=True)
    adjoint: Any = eqx.field(static=True, kw_only=True)
    num_substeps: int = eqx.field(static=True, kw_only=True)
    parameter_kinds: ClassVar[dict[str, str]] = {"noise": "covariance", "duration": "positive"}

    def __init__(
        self,
        drift: Callable,
        diffusion: Any = None,
        duration: Any = 1.0,
        angles: Sequence[int] = (),
        *,
        solver: Any = None,
        rtol: float = 1e-6,
        atol: float | None = None,
        max_steps: int = 4096,
        adjoint: Any = None,
        num_substeps: int = 8,
    ):
        # It takes a while to import, and most models do without it.
        import diffrax

        if isinstance(diffusion, Mixed):
            raise TypeError("`diffusion` must be a covariance, and cannot be a mixture.")
        self.fn = as_pytree(drift, "drift")
        self.noise = as_noise(0.0 if diffusion is None else diffusion, "diffusion")
        self.duration = as_setting(duration, "duration", 0)
        self.angles = checks.indices(angles, "angles")
        self.solver = checks.instance(
            diffrax.Tsit5() if solver is None else solver,
            diffrax.AbstractAdaptiveSolver,
            "solver",
            "a diffrax solver with an error estimate, such as diffrax.Tsit5()",
        )
        self.adjoint = checks.instance(
            diffrax.RecursiveCheckpointAdjoint() if adjoint is None else adjoint,
            diffrax.AbstractAdjoint,
            "adjoint",
            "a diffrax adjoint",
        )
        for name, tolerance in (("rtol", rtol), ("atol", atol)):
            if tolerance is not None and not 0 < tolerance < float("inf"):
                raise ValueError(f"`{name}` must be a positive number; got {tolerance}.")
        self.rtol, self.atol = float(rtol), None if atol is None else float(atol)
        self.max_steps = checks.count(max_steps, "max_steps")
        self.num_substeps = checks.count(num_substeps, "num_substeps")

    @property
    def _is_forward_mode(self) -> bool:
        import diffrax

        return isinstance(self.adjoint, diffrax.ForwardMode)

    @property
    def drift(self) -> Callable:
        return self.fn

    @property
    def diffusion(self) -> Any:
        return self.noise
