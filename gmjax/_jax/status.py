"""How a computation reports a failure, also under `jit` and `vmap`.

Compiled code cannot raise an exception, so each result carries a `Status`: the code of the first
`Fault`, and its step. With `throw=True`, `throw_if_failed` turns that into a `FilterError`.
"""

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
    """The error codes that `Status.code` can hold. Each number keeps its meaning in later releases.

    A density is invalid if it has a covariance that is not symmetric and positive semi-definite, a
    negative weight, or a value that is not finite. `Status.message` describes each fault in full.

    Attributes:
        NONE: Success.
        INVALID_PRIOR: The prior is an invalid density.
        INVALID_DYNAMICS_NOISE: The process noise is an invalid density.
        INVALID_OBSERVATION_NOISE: The measurement noise is an invalid density.
        INVALID_RHO: A splitting parameter ρ lies outside [0, 1].
        INFINITE_OBSERVATION: A measurement is infinite.
        DYNAMICS_NOT_FINITE: The dynamics or their derivative returned NaN or infinity.
        OBSERVATION_NOT_FINITE: The measurement function or its derivative returned NaN or infinity.
        ZERO_LIKELIHOOD: The measurement has zero likelihood at every component or sample.
        INVALID_RULE: The unscented transform's parameters can give an indefinite covariance.
        LIKELIHOOD_NOT_FINITE: A log-likelihood function returned NaN or +∞.
        INVALID_SHARE: The fraction `ess_threshold` or `defensive_share` lies outside [0, 1].
        INVALID_MIXTURE: A mixture that was passed in is an invalid density.
        INVALID_B_MAX: The LCD distance's largest kernel width is not positive.
        NOT_CONVERGED: An iterative solver did not converge.
        INVALID_SCHEDULE: A progressive update's schedule has an invalid threshold or exponents.
        STEP_LIMIT: A progressive update ran out of steps before it applied the whole likelihood.
        IMPOSSIBLE_MOMENTS: No density has the given moments.
        MOMENTS_NOT_MET: The moment fit did not reach the given moments.
        DEGENERATE: A few samples carry all the weight (weight degeneracy).
        INVALID_BOUND: Blob re-sampling's `max_covariance` is not symmetric and positive definite.
        TOLERANCE_NOT_MET: Blob re-sampling's error bound is above its tolerance.
        TRUTH_NOT_FINITE: A study's simulated state is NaN or infinite.
        FUNCTION_NOT_FINITE: The function given to `transform` returned NaN or infinity.
        NO_TRANSITION_DENSITY: A particle smoother's paths collapsed, and the dynamics have no
            transition density by which to separate them.
        PATHS_COLLAPSED: A particle smoother's paths share a few ancestors (path degeneracy).
        INVALID_TRANSITION: The initial or transition probabilities of the modes are invalid.
        INVALID_CLUTTER: The detection probability or the clutter density is out of range.
        PARTIAL_DETECTION: A detection has both NaN and other entries.
        INVALID_DURATION: A continuous-time step has a negative or non-finite duration.
        SOLVER_FAILED: The integration of a differential equation failed.
        INVALID_ENSEMBLE: An ensemble filter's inflation or bandwidth is out of range.
        CORRELATED_NOISE: Localisation was asked for, but the measurement noise is not diagonal.
        INVALID_RESULT: A method of a user's own filter returned an invalid density.
        CLUTTER_WITHOUT_REGION: The modes differ in clutter density, but have no clutter region.
        GRADIENT_NOT_FINITE: The gradient of the log-likelihood is NaN or infinite.
        INVALID_POPULATION: The survival probability, or the birth or initial intensity, is invalid.
        NO_ORIGIN: Neither a track, a new target nor clutter can explain a detection.
        LABELS_USED_UP: A tracker has run out of track labels.
        SCENE_TOO_LARGE: A simulation needed more targets or detections than it has slots for.
    """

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
    Fault.INVALID_OBSERVATION_NOISE: (
        f"the `noise` of `observation` {_NOT_A_DENSITY} On a manifold it must not be singular."
    ),
    Fault.INVALID_RHO: "`predict_rho`, `update_rho` or `prior_rho` lies outside [0, 1].",
    Fault.INFINITE_OBSERVATION: (
        "`observations` holds an infinite value. Use NaN for an entry that was not observed."
    ),
    Fault.DYNAMICS_NOT_FINITE: (
        "`dynamics` or its derivative returned NaN or infinity. Check this step's `inputs`, "
        "and that the function is defined wherever the state's density has mass."
    ),
    Fault.OBSERVATION_NOT_FINITE: (
        "`observation` or its derivative returned NaN or infinity for an observed entry. Check "
        "this step's `inputs`, and that the function is defined wherever the state's density has "
        "mass. A Likelihood gets the NaN entries of a partly observed y, and must skip them itself."
    ),
    Fault.ZERO_LIKELIHOOD: (
        "the observation has zero likelihood at every component or sample. Either it is all but "
        "impossible under the model and the prior, or its covariance is singular and the sensor "
        "needs some noise. A reading without noise must not contradict what is known exactly."
    ),
    Fault.INVALID_RULE: (
        "the unscented rule needs alpha ≠ 0, d + kappa > 0 and alpha² · kappa + beta · d ≥ 0 "
        "in d dimensions, or its covariance can be indefinite. Raise `kappa` or `beta`."
    ),
    Fault.LIKELIHOOD_NOT_FINITE: "`log_likelihood` returned NaN or +inf at a sample.",
    Fault.INVALID_SHARE: "`ess_threshold` or `defensive_share` lies outside [0, 1].",
    Fault.INVALID_MIXTURE: f"a mixture that was passed in {_NOT_A_DENSITY}",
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
        "the progressive update reached its step limit with only a part of the likelihood applied. "
        "Raise the schedule's `max_steps`, or lower its `threshold`."
    ),
    Fault.IMPOSSIBLE_MOMENTS: (
        "no density has these moments. Their Hankel matrix must be positive definite: the variance "
        "above 0, the kurtosis above skewness² + 1, and so on."
    ),
    Fault.MOMENTS_NOT_MET: (
        "the solver did not converge to a root mixture with these moments. Raise `num_components`, "
        "or fit fewer moments."
    ),
    Fault.DEGENERATE: (
        "at the end of the update a few samples carried all the weight (weight degeneracy), so the "
        "posterior is unreliable. Raise `num_samples` or `num_components`, or take smaller steps."
    ),
    Fault.INVALID_BOUND: "`max_covariance` is not symmetric and positive definite.",
    Fault.TOLERANCE_NOT_MET: (
        "the error bound is above `tolerance`, though the mixture is valid. Raise "
        "`max_components`, `max_covariance` or `tolerance`."
    ),
    Fault.TRUTH_NOT_FINITE: "the simulated state is NaN or infinite.",
    Fault.FUNCTION_NOT_FINITE: (
        "`fn` returned NaN or infinity. It must be defined wherever the density has mass."
    ),
    Fault.NO_TRANSITION_DENSITY: (
        "the smoothed paths descend from too few particles. Backward simulation separates them "
        "only with a transition density: the `noise` of `dynamics` must reach every direction of "
        "the state, and `fn` must be affine in that noise. Use gm.RecursiveAGSF, which needs "
        "neither."
    ),
    Fault.PATHS_COLLAPSED: (
        "nearly all smoothed paths descend from the same few particles (path degeneracy), because "
        "the process noise is too small for this number of particles. Use gm.RecursiveAGSF, or "
        "more particles."
    ),
    Fault.INVALID_TRANSITION: (
        "`initial`, or a row of `transition`, has a negative entry or does not sum to 1."
    ),
    Fault.INVALID_CLUTTER: (
        "`detection_probability` lies outside [0, 1], or `clutter_density` is negative or not "
        "finite."
    ),
    Fault.PARTIAL_DETECTION: (
        "a detection in `observations` is partly NaN. Each row of a scan must be complete, or all "
        "NaN."
    ),
    Fault.INVALID_DURATION: (
        "the `duration` of `dynamics` is negative or not finite, or its `max_step_size` is not "
        "above 0. Sort the steps by time."
    ),
    Fault.SOLVER_FAILED: (
        "the solver of the differential equation failed: the solution blew up, `drift` returned "
        "NaN, or `max_steps` ran out. Raise `max_steps`, or choose an implicit `solver` if the "
        "equation is stiff. A small `max_step_size` needs more `max_steps`."
    ),
    Fault.INVALID_ENSEMBLE: "`inflation` is not above 0, or `bandwidth` lies outside [0, 1].",
    Fault.CORRELATED_NOISE: (
        "`localization` needs sensors with independent noise, but the `noise` of `observation` is "
        "not diagonal. Whiten the measurements, or leave out `localization`."
    ),
    Fault.INVALID_RESULT: f"a density that the filter's own method returned {_NOT_A_DENSITY}",
    Fault.CLUTTER_WITHOUT_REGION: (
        "the modes differ in `clutter_density`, so the number of detections is evidence of the "
        "mode, and its likelihood needs the clutter's volume. Give every Cluttered its `region`."
    ),
    Fault.GRADIENT_NOT_FINITE: (
        "the gradient of the log-likelihood is not finite. Either a function has no derivative at "
        "these parameters, like a square root at 0, or the derivative explodes over a long run."
    ),
    Fault.INVALID_POPULATION: (
        "`survival_probability` lies outside [0, 1]; or the `rate` of `birth` or `initial` is "
        f"negative or not finite, or its `density` {_NOT_A_DENSITY}"
    ),
    Fault.NO_ORIGIN: (
        "a detection can come neither from a track, nor from a new target, nor from clutter. Raise "
        "`clutter_density`, `detection_probability` or the `rate` of `birth` above 0, or give the "
        "sensor some noise."
    ),
    Fault.LABELS_USED_UP: "the 2³¹ track labels are used up. Start again without `state`.",
    Fault.SCENE_TOO_LARGE: (
        "the simulation needed more targets than `max_targets`, or more detections than the "
        "`max_detections` of its Cluttered. Raise them."
    ),
}


class FilterError(RuntimeError):
    """Raised for a failed status when `throw=True`."""


class Status(eqx.Module):
    """The first fault of a computation, if it had one.

    Attributes:
        code: A `Fault`, as an integer array; 0 means success.
        step: The step of that fault, counted from 0 since `init`; −1 if there is none.
    """

    code: Int[Array, ""]
    step: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether nothing went wrong. Under `vmap`, one value for each run."""
        return self.code == 0

    @property
    def message(self) -> str:
        """What went wrong, in words. For a batch of runs, it describes the first that failed."""
        codes = np.asarray(self.code)
        steps = np.asarray(self.step)
        failed = np.flatnonzero(codes)
        if not failed.size:
            return "Success."
        first = failed[0]
        at_step = f" at step {steps.flat[first]}" if steps.flat[first] >= 0 else ""
        text = f"Failed{at_step}: {describe_fault(codes.flat[first])}"
        if codes.ndim:
            return f"{failed.size} of {codes.size} runs failed. The first is run {first}. {text}"
        return text


def describe_fault(code: Any) -> str:
    """The cause of a fault and what to do about it, as a clause."""
    return _MESSAGES[Fault(int(code))]


def success() -> Status:
    """A status without a fault."""
    return Status(code=jnp.zeros((), jnp.int32), step=jnp.full((), -1, jnp.int32))


def first_fault(*faults: tuple[Any, Fault] | Array | int) -> Int[Array, ""]:
    """The first code that is not 0, or else 0. A pair (condition, code) counts if it holds."""
    result = jnp.zeros((), jnp.int32)
    for fault in reversed(faults):
        if isinstance(fault, tuple):
            condition, code = fault
            result = jnp.where(condition, jnp.asarray(code, jnp.int32), result)
        else:
            result = jnp.where(fault != 0, jnp.asarray(fault, jnp.int32), result)
    return result


def record_fault(status: Status, code: Int[Array, ""], step: Int[Array, ""] | int) -> Status:
    """The status with this code and step, unless the code is 0 or there was an earlier fault."""
    is_first = status.ok & (code != 0)
    return Status(
        code=jnp.where(is_first, code, status.code), step=jnp.where(is_first, step, status.step)
    )


def nan_if(tree: T, failed: Bool[Array, ""]) -> T:
    """`tree`, with NaN in every floating-point array if `failed`, so none passes for an answer."""

    def replace(leaf: Any) -> Any:
        if eqx.is_inexact_array(leaf) and leaf.size:
            return jnp.where(failed, jnp.nan, leaf)
        return leaf

    return jax.tree.map(replace, tree)


def throw_if_failed(result: T, status: Status) -> T:
    """Raise a `FilterError` for a failed status, and otherwise return `result`.

    A concrete status raises at once. A traced one raises from a host callback, when the returned
    `result` is computed.
    """
    if isinstance(status.code, jax.core.Tracer):
        return nan_if(result, _raise_on_host(status.code, status.step))
    if np.asarray(status.code).any():
        raise FilterError(status.message)
    return result


def host_call_if_any(fn: Callable) -> Callable[..., Bool[Array, ""]]:
    """A traceable function that calls `fn` on the host, unless its first argument is all zero.

    `fn` must return False. One predicate covers a whole `vmap`, so this stays a true branch, and a
    run that succeeds never calls the host. Something must depend on the result, or the compiler
    drops the call.
    """

    @jax.custom_batching.custom_vmap
    def call(*arrays: Array) -> Array:
        is_needed = jnp.any(arrays[0] != 0)
        result_type = jax.ShapeDtypeStruct((), bool)
        return lax.cond(
            is_needed,
            lambda: is_needed & jax.pure_callback(fn, result_type, *arrays),
            lambda: is_needed,
        )

    @call.def_vmap
    def batching_rule(size: int, in_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        return call(*jnp.broadcast_arrays(*arrays)), False

    return jax.jit(call)


@host_call_if_any
def _raise_on_host(code: Any, step: Any) -> np.ndarray:
    if np.any(code):
        raise FilterError(Status(code, step).message)
    return np.zeros((), bool)
