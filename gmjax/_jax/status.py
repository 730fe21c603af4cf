"""How a computation says that it failed."""

import enum
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

T = TypeVar("T")


class Fault(enum.IntEnum):
    """The values of `Status.code`. A number, once given out, keeps its meaning."""

    NONE = 0
    INVALID_PRIOR = 1
    INVALID_DYNAMICS_NOISE = 2
    INVALID_OBSERVATION_NOISE = 3
    INVALID_RHO = 4
    INFINITE_OBSERVATION = 5
    DYNAMICS_NOT_FINITE = 6
    OBSERVATION_NOT_FINITE = 7
    ZERO_LIKELIHOOD = 8
    INVALID_RULE = 9
    LIKELIHOOD_NOT_FINITE = 10
    INVALID_SHARE = 11
    INVALID_MIXTURE = 12
    INVALID_B_MAX = 13
    NOT_CONVERGED = 14
    INVALID_SCHEDULE = 15
    STEP_LIMIT = 16
    IMPOSSIBLE_MOMENTS = 17
    MOMENTS_NOT_MET = 18
    DEGENERATE = 19
    INVALID_BOUND = 20
    TOLERANCE_NOT_MET = 21
    TRUTH_NOT_FINITE = 22
    FUNCTION_NOT_FINITE = 23
    NO_TRANSITION_DENSITY = 24
    PATHS_COLLAPSED = 25
    INVALID_TRANSITION = 26
    INVALID_CLUTTER = 27
    PARTIAL_DETECTION = 28
    INVALID_DURATION = 29
    SOLVER_FAILED = 30
    INVALID_ENSEMBLE = 31
    CORRELATED_NOISE = 32
    INVALID_RESULT = 33
    CLUTTER_WITHOUT_REGION = 34
    GRADIENT_NOT_FINITE = 35
    INVALID_POPULATION = 36
    NO_ORIGIN = 37
    LABELS_USED_UP = 38
    SCENE_TOO_LARGE = 39


_NOT_A_DENSITY = (
    "has a covariance that is not symmetric and positive semi-definite, a negative weight, "
    "or a value that is not finite."
)
_MESSAGES = {
    Fault.INVALID_PRIOR: f"`prior` {_NOT_A_DENSITY}",
    Fault.INVALID_DYNAMICS_NOISE: f"the `noise` of `dynamics` {_NOT_A_DENSITY}",
    Fault.INVALID_OBSERVATION_NOISE: f"the `noise` of `observation` {_NOT_A_DENSITY}",
    Fault.INVALID_RHO: "`predict_rho`, `update_rho` or `prior_rho` lies outside [0, 1].",
    Fault.INFINITE_OBSERVATION: (
        "`observations` holds an infinite value. Use NaN for an entry that was not observed."
    ),
    Fault.DYNAMICS_NOT_FINITE: (
        "`dynamics` or its derivative returned NaN or infinity. Check this step's `inputs`, "
        "and that the function is defined wherever the density reaches."
    ),
    Fault.OBSERVATION_NOT_FINITE: (
        "`observation` or its derivative returned NaN or infinity for an observed entry. Check "
        "this step's `inputs`, and that the function is defined wherever the density reaches. "
        "A Likelihood gets the NaN entries of a partly observed y, and must skip them itself."
    ),
    Fault.ZERO_LIKELIHOOD: (
        "the observation has zero likelihood at every component or sample. Either the model or "
        "the prior all but rules it out, or its covariance is singular and it needs some noise."
    ),
    Fault.INVALID_MIXTURE: f"a mixture that was passed in {_NOT_A_DENSITY}",
    Fault.GRADIENT_NOT_FINITE: (
        "the gradient of the log-likelihood is not finite. Either a function has no derivative at "
        "these parameters, as a square root at 0, or the derivative explodes over a long run."
    ),
    Fault.INVALID_B_MAX: "`b_max` must be above 0.",
    Fault.NOT_CONVERGED: (
        "the solver did not converge. Raise `max_steps` or `tolerance`, or take the last iterate "
        "with throw=False."
    ),
    Fault.INVALID_SCHEDULE: (
        "`schedule` has a threshold outside (0, 1), or exponents that are negative or do not "
        "sum to 1."
    ),
    Fault.STEP_LIMIT: (
        "the progression reached its step limit with only a part of the likelihood applied. Raise "
        "the schedule's `max_steps`, or lower its `threshold`."
    ),
    Fault.LIKELIHOOD_NOT_FINITE: "`log_likelihood` returned NaN or +inf at a sample.",
    Fault.IMPOSSIBLE_MOMENTS: (
        "no density has these moments. Their Hankel matrix must be positive definite: the variance "
        "above 0, the kurtosis above skewness² + 1, and so on."
    ),
    Fault.MOMENTS_NOT_MET: (
        "the solver did not converge to a root mixture with these moments. Raise `num_components`, "
        "or fit fewer moments."
    ),
    Fault.DEGENERATE: (
        "in the end a few samples carried all the weight, so the posterior is not to be trusted. "
        "Raise `num_samples` or `num_components`, or take smaller steps."
    ),
    Fault.INVALID_BOUND: "`max_covariance` is not symmetric and positive definite.",
    Fault.TOLERANCE_NOT_MET: (
        "the error bound is above `tolerance`, though the mixture is valid. Raise "
        "`max_components`, `max_covariance` or `tolerance`."
    ),
    Fault.NO_TRANSITION_DENSITY: (
        "the paths lead back to too few particles. They part only if the `noise` of `dynamics` "
        "reaches every direction of the state, and `fn` is affine in it. Use gm.RecursiveAGSF, "
        "which needs neither."
    ),
    Fault.PATHS_COLLAPSED: (
        "nearly all paths lead back to the same few particles, because the process noise is too "
        "small for so few. Use gm.RecursiveAGSF, or more particles."
    ),
    Fault.INVALID_TRANSITION: (
        "`initial`, or a row of `transition`, has a negative entry or does not sum to 1."
    ),
    Fault.INVALID_CLUTTER: (
        "`detection_probability` lies outside [0, 1], or `clutter_density` is negative or not "
        "finite."
    ),
    Fault.CLUTTER_WITHOUT_REGION: (
        "the modes differ in `clutter_density`, so a scan's size says which one holds. Give every "
        "Cluttered its `region`."
    ),
    Fault.PARTIAL_DETECTION: (
        "a detection in `observations` is partly NaN. Each row of a scan must be whole, or all NaN."
    ),
    Fault.INVALID_POPULATION: (
        "`survival_probability` lies outside [0, 1]; or the `rate` of `birth` or `initial` is "
        f"negative or not finite, or its `density` {_NOT_A_DENSITY}"
    ),
    Fault.NO_ORIGIN: (
        "a detection can come neither from a track, nor from a birth, nor from clutter. Raise "
        "`clutter_density`, `detection_probability` or the `rate` of `birth` above 0, or give the "
        "sensor some noise."
    ),
    Fault.SCENE_TOO_LARGE: (
        "the simulated scene needed more than `max_targets`, or than the `max_detections` of its "
        "Cluttered. Raise them."
    ),
    Fault.LABELS_USED_UP: "the 2³¹ labels are used up. Start again without `state`.",
    Fault.INVALID_DURATION: (
        "the `duration` of `dynamics` is negative or not finite. Sort the steps by time."
    ),
    Fault.SOLVER_FAILED: (
        "the solver of the differential equation failed: the solution blew up, `drift` returned "
        "NaN, or `max_steps` ran out. Raise `max_steps`, or choose an implicit `solver` if the "
        "equation is stiff."
    ),
    Fault.INVALID_ENSEMBLE: "`inflation` is not above 0, or `bandwidth` lies outside [0, 1].",
    Fault.CORRELATED_NOISE: (
        "`localization` needs sensors with independent noise, but the `noise` of `observation` is "
        "not diagonal. Whiten the sensors, or leave out `localization`."
    ),
    Fault.INVALID_RESULT: f"a density that the filter's own method returned {_NOT_A_DENSITY}",
    Fault.TRUTH_NOT_FINITE: "the simulated state is NaN or infinite.",
    Fault.FUNCTION_NOT_FINITE: (
        "`fn` returned NaN or infinity. It must be defined wherever the density reaches."
    ),
    Fault.INVALID_SHARE: "`ess_threshold` or `defensive_share` lies outside [0, 1].",
    Fault.INVALID_RULE: (
        "the unscented rule needs alpha ≠ 0, d + kappa > 0 and alpha² · kappa + beta · d ≥ 0 "
        "in d dimensions, or its covariance can be indefinite. Raise `kappa` or `beta`."
    ),
}


class FilterError(RuntimeError):
    """Raised for a failed status when `throw=True`."""


class Status(eqx.Module):
    """The first thing that went wrong, if anything did.

    Attributes:
        code: A `Fault`, as an integer array; 0 means success.
        step: The first bad step, counted from 0 since `init`; −1 if there is none.
    """

    code: Int[Array, ""]
    step: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether nothing went wrong. Under `vmap`, one value for each run."""
        return self.code == 0

    @property
    def message(self) -> str:
        """What went wrong, in words. Of a batch of runs, it describes the first that failed."""
        codes, steps = np.asarray(self.code), np.asarray(self.step)
        failed = np.flatnonzero(codes)
        if not failed.size:
            return "Success."
        first = failed[0]
        where = f" at step {steps.flat[first]}" if steps.flat[first] >= 0 else ""
        text = f"Failed{where}: {_MESSAGES[Fault(codes.flat[first])]}"
        if codes.ndim:
            return f"{failed.size} of {codes.size} runs failed. The first is run {first}. {text}"
        return text


def success() -> Status:
    return Status(jnp.zeros((), jnp.int32), jnp.full((), -1, jnp.int32))


def first_fault(*faults: tuple[Any, Fault] | Array | int) -> Int[Array, ""]:
    """The first code that is not 0. A pair (condition, code) counts if its condition holds."""
    result = jnp.zeros((), jnp.int32)
    for fault in reversed(faults):
        condition, code = fault if isinstance(fault, tuple) else (fault != 0, fault)
        result = jnp.where(condition, jnp.asarray(code, jnp.int32), result)
    return result


def record_fault(status: Status, code: Int[Array, ""], step: Int[Array, ""] | int) -> Status:
    """Note a fault, unless there was an earlier one."""
    new = status.ok & (code != 0)
    return Status(jnp.where(new, code, status.code), jnp.where(new, step, status.step))


def nan_if(tree: T, failed: Bool[Array, ""]) -> T:
    """Replace the real numbers of a failed result by NaN, so that none is taken for an answer."""
    return jax.tree.map(
        lambda x: jnp.where(failed, jnp.nan, x) if eqx.is_inexact_array(x) and x.size else x, tree
    )


def _raise(code: Any, step: Any) -> np.ndarray:
    if np.any(code):
        raise FilterError(Status(code, step).message)
    return np.zeros((), bool)


def on_the_host_if_any(fn: Callable) -> Callable[..., Bool[Array, ""]]:
    """`fn`, which returns False, called only if some entry of its first argument is not 0.

    One predicate serves a whole `vmap`, so this stays a true branch: a good run never calls the
    host. Something must depend on the result, or the call is dropped.
    """

    @jax.custom_batching.custom_vmap
    def call(*arrays: Array) -> Array:
        due, flag = jnp.any(arrays[0] != 0), jax.ShapeDtypeStruct((), bool)
        return lax.cond(due, lambda: due & jax.pure_callback(fn, flag, *arrays), lambda: due)

    call.def_vmap(lambda size, is_batched, *arrays: (call(*jnp.broadcast_arrays(*arrays)), False))
    return jax.jit(call)


_report = on_the_host_if_any(_raise)


def throw_if_failed(result: T, status: Status) -> T:
    """Raise the status's message: at once or, if it is traced, when `result` is computed."""
    code = status.code
    if isinstance(code, jax.core.Tracer):
        return nan_if(result, _report(code, status.step))
    if np.asarray(code).any():
        raise FilterError(status.message)
    return result
