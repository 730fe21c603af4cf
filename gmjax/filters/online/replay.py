"""The compiled, pure functions of a live filter. They run `run_filter`'s steps over a ring buffer.

Each slot of the ring holds one step. Its row of the *table* has the step's input and readings, and
is written on the host. Its *checkpoint* is the state before the step, and stays on the device.
Whatever a message changes, the steps from its slot to the newest are done again, by one program.
So the result cannot depend on the order in which the messages came.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._jax import loops
from ..._jax.one_kernel import one_kernel
from ..._jax.packing import Packing
from ..._jax.status import first_fault
from ..._jax.warnings import InaccurateStep, is_inaccurate
from ...models.sensors import like_observation
from ..drivers.fixed_lag import LagTests, smooth_back
from ..drivers.passes import Backward, StoredStep, accepted, is_informative, without_origins
from ..drivers.readings import ReadingOutcome, apply_readings, rejections
from ..drivers.state import FilterState
from ..drivers.steps import predict_step

T = TypeVar("T")

HEADER = 2
"""The table is one vector. It begins with a slot and a number of steps, and then has the rows."""

INPUT_NOT_FINITE = -1
"""A code beside those of `Fault`."""

_MAX_COPIED = 2**16
"""One kernel copies all the checkpoints in each call. For more words than this, that is slower."""


class ReplaySummary(NamedTuple):
    """What the host learns of a replay, beside the newest mean.

    Attributes:
        is_unusual: Whether there is a fault or an inaccurate step. It is the first word.
        code: The first fault.
        readings: Those of the first step that was done.
    """

    is_unusual: Bool[Array, ""]
    code: Int[Array, ""]
    inaccurate_step: InaccurateStep | None
    readings: dict[str, ReadingOutcome]


class Replay:
    """The functions for one filter and model, with the layouts of their arrays.

    Args:
        backward: The filter, the model with its noises factored, and the seed.
        state: Any state between two steps.
        row: Any input, and a dict of any readings. Where that input is NaN, others may be too.
    """

    def __init__(self, backward: Backward, state: FilterState, row: tuple, num_slots: int):
        self._backward = backward
        self._example_input, _ = row
        self._num_slots = num_slots
        self._dtype = state._belief.dtype
        self.row = Packing(row, self._dtype)
        self.checkpoint = Packing((state, np.False_), self._dtype)
        # The step is traced once, for its shapes and then for the loop.
        self._step = jax.jit(self._do_step)
        *_, summary = self._step.eval_shape(state, *row)
        self.summary = Packing(summary, self._dtype)
        self.mean = Packing(jax.eval_shape(_mean, state), self._dtype)

    def details(self, output: Int[np.ndarray, " out"], name: str) -> dict[str, Any]:
        """On the host, what the output of `redo` tells of a sensor's reading in its first step."""
        summary = self.summary.views(output)
        return summary.readings[name]._asdict() | {"is_unusual": summary.is_unusual}

    def first_checkpoints(self, state: FilterState) -> Int[Array, "n size"]:
        return jnp.tile(self.checkpoint.pack((state, jnp.zeros((), bool))), (self._num_slots, 1))

    def redo(
        self, checkpoints: Int[Array, "n size"], table: Int[Array, " words"]
    ) -> tuple[Int[Array, "n size"], Int[Array, " out"]]:
        """Do the steps that the header names. Return the checkpoints, the summary and the mean."""
        if checkpoints.size > _MAX_COPIED:
            return self._redo(checkpoints, table)
        return _kernel(self._redo, checkpoints, table)

    def _redo(self, checkpoints: Array, table: Array) -> tuple[Array, Array]:
        # If the whole is not one kernel, each part tries to be. XLA would otherwise hand the many
        # small operations of packing and unpacking from thread to thread.
        first, count = table[:HEADER]

        def unpack(i: Array, checkpoint: Array) -> tuple:
            state, _ = self.checkpoint.unpack(checkpoint)
            return state, *self._row(table, (first + i) % self._num_slots)

        def pack(i: Array, so_far: Array, result: tuple) -> tuple[Array, Array]:
            state, was_updated, summary = result
            summary = loops.select(i == 0, summary, _joined(self.summary.unpack(so_far), summary))
            return self.checkpoint.pack((state, was_updated)), self.summary.pack(summary)

        def step(i: Array, carry: tuple) -> tuple:
            checkpoints, checkpoint, so_far = carry
            result = _kernel(self._step, *_kernel(unpack, i, checkpoint))
            checkpoint, so_far = _kernel(pack, i, so_far, result)
            checkpoints = checkpoints.at[(first + i + 1) % self._num_slots].set(checkpoint)
            return checkpoints, checkpoint, so_far

        def output(checkpoint: Array, summary: Array) -> Array:
            state, _ = self.checkpoint.unpack(checkpoint)
            return jnp.concatenate([summary, self.mean.pack(_mean(state))])

        start = checkpoints, checkpoints[first], jnp.zeros(self.summary.size, self.summary.word)
        checkpoints, checkpoint, summary = loops.fori_loop(0, count, step, start)
        return checkpoints, _kernel(output, checkpoint, summary)

    def state(self, checkpoints: Int[Array, "n size"], table: Int[Array, " words"]) -> FilterState:
        """The state before the step in the header's slot."""
        state, _ = self.checkpoint.unpack(checkpoints[table[0]])
        return without_origins(self._backward.filter, state)

    def covariance(self, checkpoints: Array, table: Array) -> Float[Array, "d d"]:
        """That state's covariance."""
        return self.state(checkpoints, table)._belief.moments()[1]

    def smoothed(
        self, checkpoints: Int[Array, "n size"], table: Int[Array, " words"]
    ) -> tuple[PyTree, Float[Array, "d d"], LagTests]:
        """The smoothed mean and covariance, as many steps before a slot as the header says."""
        end, lag = table[:HEADER]

        def checkpoint(age: Array | int) -> tuple[FilterState, Array]:
            return self.checkpoint.unpack(checkpoints[(end - age) % self._num_slots])

        def step_at(age: Array) -> StoredStep:
            before, _ = checkpoint(age + 1)
            _, was_updated = checkpoint(age)
            u, _ = self._row(table, (end - age - 1) % self._num_slots)
            return StoredStep(before._belief, u, before.step, was_updated)

        last, _ = checkpoint(0)
        belief, tests = smooth_back(self._backward, last._belief, step_at, lag)
        mean, covariance = belief.moments()
        return belief.space.unflatten(mean), covariance, tests

    def _row(self, table: Int[Array, " words"], slot: Int[Array, ""]) -> tuple:
        size = self.row.size
        return self.row.unpack(jax.lax.dynamic_slice_in_dim(table, HEADER + slot * size, size))

    def _do_step(
        self, state: FilterState, u: PyTree, readings: dict[str, Array]
    ) -> tuple[FilterState, Bool[Array, ""], ReplaySummary]:
        filter, model, seed = self._backward
        y = like_observation(model, readings)
        predicted = predict_step(filter, model, state, u, seed)
        state, _, error_estimate, outcomes = apply_readings(
            filter, model, predicted, y, u, seed, with_innovations=True
        )
        inaccurate_step = InaccurateStep.none(filter._accuracy_check(model), self._dtype)
        if inaccurate_step is not None:
            inaccurate_step = inaccurate_step.after(error_estimate, state.step)
        code = first_fault(*self._input_faults(u), state.status.code)
        summary = ReplaySummary(
            is_unusual=(code != 0) | is_inaccurate(inaccurate_step),
            code=code,
            inaccurate_step=inaccurate_step,
            readings=outcomes,
        )
        return state, is_informative(model, accepted(model, y, rejections(outcomes))), summary

    def _input_faults(self, u: PyTree) -> list[tuple[Array, Any]]:
        pairs = zip(jax.tree.leaves(u), jax.tree.leaves(self._example_input), strict=True)
        return [
            (~jnp.all(jnp.isfinite(x) | jnp.isnan(x) & np.isnan(example)), INPUT_NOT_FINITE)
            for x, example in pairs
            if eqx.is_inexact_array(x)
        ]


def _kernel(fn: Callable[..., T], *arguments: Any) -> T:
    return one_kernel(lambda: fn(*arguments), unroll_sums=True)


def _mean(state: FilterState) -> PyTree:
    mean, _ = state._belief.variances()
    return state._belief.space.unflatten(mean)


def _joined(earlier: ReplaySummary, later: ReplaySummary) -> ReplaySummary:
    """The summary of steps that follow one another."""
    is_recorded = is_inaccurate(earlier.inaccurate_step)
    return ReplaySummary(
        is_unusual=earlier.is_unusual | later.is_unusual,
        code=first_fault(earlier.code, later.code),
        inaccurate_step=loops.select(is_recorded, earlier.inaccurate_step, later.inaccurate_step),
        readings=earlier.readings,
    )
