"""Monte-Carlo studies: simulate many runs, filter them, and keep each run's metrics."""

import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ParamSpec

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree
from tqdm import tqdm

from .._checks import checks
from .._checks.limits import check_memory
from .._checks.status import Fault
from .._xla.random import as_seed
from ..binding.factoring import prepare
from ..binding.inputs import as_inputs
from ..binding.resolution import check_prior
from ..densities.components import Components
from ..densities.either import to_density
from ..models.clutter import in_order
from ..models.state_space import AbstractModel, check_model
from ..running.driver import drive
from ..running.half_steps import init_step
from ..running.interface import AbstractFilter
from ..running.simplifying import simplified
from ..running.validation import check_call, sizes_of
from ..simulation.simulate import simulate
from ..smoothers.passes import backward
from ..smoothers.run import recorded, smoothing_sizes
from ..storage.archive import StorageError
from . import metrics
from .checkpoint import Checkpoint, describe
from .probes import Probes
from .results import from_table

P = ParamSpec("P")


class _Study(eqx.Module):
    filters: tuple[AbstractFilter, ...]
    model: AbstractModel
    truth: AbstractModel
    inputs: PyTree
    key: Array
    num_steps: int = eqx.field(static=True)
    key_kind: str = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)

    def run(self, index: Int[Array, ""]) -> Float[Array, "filters 5"]:
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl=self.key_kind), index)
        states, observations = simulate(self.truth, self.num_steps, key=key, inputs=self.inputs)
        dtype = self.model.prior.means.dtype
        observations = in_order(observations) if self.model._has_clutter else observations
        data = observations.astype(dtype), self.inputs, states.astype(dtype)
        return jnp.stack(
            [self._score(f, data, as_seed(key) if f.is_random else None) for f in self.filters]
        )

    def _score(self, filter: AbstractFilter, data: tuple, seed: Array | None) -> Float[Array, "5"]:
        observations, inputs, states = data
        if self.smooth:
            run = recorded(filter, self.model, observations, inputs, seed, "last")
            scores, _, status = backward(run, _metrics, states)
        else:
            model, prior = prepare(self.model, states.dtype)
            # Each density is scored and dropped, so that no history of particles is kept.
            (state, *_), scores = drive(
                filter,
                model,
                init_step(filter, model, prior, seed),
                data,
                seed,
                lambda now: _metrics(now.after._belief, now.extra),
            )
            status = state.status
        is_lost = ~jnp.all(jnp.isfinite(states), 1)
        step = jnp.argmax(is_lost)
        is_first = jnp.any(is_lost) & (status.ok | (status.step < 0) | (step <= status.step))
        code = jnp.where(is_first, Fault.TRUTH_NOT_FINITE, status.code)
        fault = jnp.stack([code, jnp.where(is_first, step, status.step)]).astype(states.dtype)
        return jnp.concatenate([jnp.where(code == 0, jnp.mean(scores, 0), jnp.nan), fault])


def _metrics(belief: Components, x: Float[Array, " d"]) -> Float[Array, "3"]:
    density = to_density(belief)
    return jnp.stack([metric(density, x) for metric in (metrics.mse, metrics.lpe, metrics.nees)])


@eqx.filter_jit
def _batch(study: _Study, indices: Any, mesh: Mesh, vectorize: bool) -> Array:
    arrays, fixed = eqx.partition(study, eqx.is_array)

    def on_one_device(arrays: _Study, indices: Array) -> Array:
        run = eqx.combine(arrays, fixed).run
        return jax.vmap(run)(indices) if vectorize else lax.map(run, indices)

    split = PartitionSpec(mesh.axis_names)
    table = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )(arrays, indices)
    return lax.with_sharding_constraint(table, NamedSharding(mesh, PartitionSpec()))


def _outside_any_mesh(fn: Callable[P, Any]) -> Callable[P, Any]:
    """A study lays out its own mesh, which JAX would refuse inside another."""

    @functools.wraps(fn)
    def call(*arguments: P.args, **options: P.kwargs) -> Any:
        with jax.set_mesh(None):
            return fn(*arguments, **options)

    return call


@_outside_any_mesh
def monte_carlo(
    filter: AbstractFilter | Mapping[str, AbstractFilter],
    model: AbstractModel,
    num_runs: int = 100,
    num_steps: int = 100,
    *,
    key: PRNGKeyArray,
    inputs: Any = None,
    truth: AbstractModel | None = None,
    smooth: bool = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    vectorize: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    max_bytes: float | None = None,
) -> Any:
    """Simulate and filter many runs. A run that fails is counted, and does not stop the others.

    Run i uses `jax.random.fold_in(key, i)`, for `simulate` and for the filter, and nothing else.

    Args:
        filter: A filter, for a `StudyResult`; or a dict of them, for a dict of results on the same
            runs. Either prints as a table.
        model: What the filter assumes.
        num_runs: How many runs.
        num_steps: How many steps in each.
        key: The source of all randomness.
        inputs: As for `run_filter`; the same for every run.
        truth: What is simulated, if that differs from `model`. Their states must be alike.
        smooth: Whether to score the results of `run_smoother`, and not the filter's.
        batch_size: How many runs are computed at a time, over all devices. By default 16 for each
            CPU device and 256 for each accelerator.
        mesh: The devices that share the runs. By default, all of every process.
        vectorize: Whether a device computes its runs side by side, or one after another. By default
            only accelerators do the first, which can change the rounding with the batch size.
        checkpoint: A folder in which finished batches are kept, and from which the study resumes.
        progress: Whether to show a progress bar.
        max_bytes: As for `run_filter`, for one run.
    """
    names = list(filter) if isinstance(filter, Mapping) else None
    filters = tuple(filter.values()) if isinstance(filter, Mapping) else (filter,)
    if names is not None and not (names and all(isinstance(name, str) for name in names)):
        raise ValueError(
            "`filter` must be a filter, or a dict from names to filters that is not empty."
        )
    study = _make_study(
        filters, model, model if truth is None else truth, inputs, key, num_steps, smooth
    )
    for each in filters:
        sizes = smoothing_sizes(each, model, num_steps) if smooth else sizes_of(each, model)
        check_memory(sizes.arrays, model.prior.means.dtype.itemsize, max_bytes)
    num_runs = checks.count(num_runs, "num_runs")
    devices = (
        np.array(jax.devices())
        if mesh is None
        else checks.instance(mesh, Mesh, "mesh", "a Mesh").devices
    )
    mesh, on_cpu = Mesh(devices.ravel(), ("runs",)), devices.flat[0].platform == "cpu"
    size = (
        (16 if on_cpu else 256) * mesh.size
        if batch_size is None
        else checks.count(batch_size, "batch_size")
    )
    size = -(-min(size, num_runs) // mesh.size) * mesh.size

    table = np.zeros((num_runs, len(filters), 5), model.prior.means.dtype)
    store, done = None, 0
    if checkpoint is not None:
        store = _open_checkpoint(Path(checkpoint), names, study)
        table, done = _restore(store, table)
    study = checks.altered(study, model=simplified(study.model))
    is_leader = jax.process_index() == 0
    with tqdm(
        desc="runs", total=num_runs, initial=done, disable=not (progress and is_leader)
    ) as bar:
        for first in range(done, num_runs, size):
            # A short last batch repeats its last run, so that nothing is compiled anew.
            indices = np.minimum(np.arange(first, first + size, dtype=np.int32), num_runs - 1)
            rows = _batch(study, indices, mesh, not on_cpu if vectorize is None else vectorize)
            table[first : first + size] = np.asarray(rows)[: num_runs - first]
            if store is not None and is_leader:
                store.add(first, table[first : first + size])
            bar.update(min(size, num_runs - first))
    return from_table(names, table)


def _make_study(
    filters: tuple,
    model: AbstractModel,
    truth: AbstractModel,
    inputs: Any,
    key: PRNGKeyArray,
    num_steps: int,
    smooth: bool,
) -> _Study:
    for filter in filters:
        check_call(filter, model, None, key)
    as_seed(key)
    if check_model(truth, "truth")._has_clutter != model._has_clutter:
        raise ValueError(
            "Either both `truth` and `model` have a Cluttered observation, or neither."
        )
    if truth._has_likelihood:
        raise TypeError(
            "A Likelihood cannot be simulated. Pass a `truth` whose observation can be."
        )
    dimension = model.prior.means.shape[-1]
    checks.shape(truth.prior.means, ("K", dimension), "truth.prior.means", " to match `model`")
    num_steps = checks.count(num_steps, "num_steps")
    inputs = as_inputs(inputs, "inputs", model.prior.means.dtype, num_steps)
    check_prior(model, model.prior.means.dtype)
    study = _Study(
        filters,
        model,
        truth,
        inputs,
        jax.random.key_data(key),
        num_steps,
        str(jax.random.key_impl(key)),
        bool(smooth),
    )
    # NumPy arrays belong to no device or mesh, so every process can pass its own copy.
    return jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, study)


def _open_checkpoint(folder: Path, names: list[str] | None, study: _Study) -> Checkpoint:
    probes = Probes(study.filters, study.model, study.truth, study.inputs, study.num_steps)
    parts = {name: part for name, part in vars(study).items() if name != "smooth"}
    settings = {
        "names": repr(names),
        "smooth": repr(study.smooth),
        **dict(describe(parts, "study")),
    }
    return Checkpoint(folder, names, settings, probes)


def _restore(store: Checkpoint, table: np.ndarray) -> tuple[np.ndarray, int]:
    """The table with the finished runs filled in, and their number. Only process 0 reads."""
    done, failure = 0, None
    try:
        if jax.process_index() == 0 and (found := store.restore()) is not None:
            done = min(len(found), len(table))
            table[:done] = found[:done]
    except (OSError, StorageError) as error:
        done, failure = -1, error
    if jax.process_count() > 1:
        table, done = multihost_utils.broadcast_one_to_all((table, np.int32(done)))
    if done < 0:
        raise failure or StorageError(f"Process 0 could not use {store.folder}; see its error.")
    return np.array(table), int(done)
