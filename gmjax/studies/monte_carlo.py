"""Monte-Carlo studies: simulate many runs, filter them, and keep each run's metrics."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray
from tqdm import tqdm

from .._jax import checks
from .._jax.checks import check_memory
from .._jax.jit import is_tracing
from .._jax.random import as_seed
from ..filters.drivers.interface import AbstractFilter
from ..filters.drivers.known_noise import with_known_noise
from ..models.measurement import as_inputs
from ..models.multi_target import MultiTargetModel
from ..models.state_space import AbstractModel
from ..tracking.tracker import AbstractTracker
from .checkpoint import Checkpoint, Identity
from .processes import Processes
from .results import from_table
from .storage import StorageError, as_path
from .study import FilterScoring, Study, TrackerScoring

P = ParamSpec("P")


def _outside_any_mesh(fn: Callable[P, Any]) -> Callable[P, Any]:
    """A study lays out its own mesh, which JAX would refuse inside another."""

    @functools.wraps(fn)
    def call(*arguments: P.args, **options: P.kwargs) -> Any:
        if is_tracing() or checks.is_traced((arguments, list(options.values()))):
            raise TypeError(
                "gm.monte_carlo cannot run inside jit, vmap or grad. It compiles and batches its "
                "runs itself. To transform a run, use gm.simulate and gm.run_filter."
            )
        with jax.set_mesh(None):
            return fn(*arguments, **options)

    return call


@_outside_any_mesh
def monte_carlo(
    filter: AbstractFilter | AbstractTracker | Mapping[str, AbstractFilter | AbstractTracker],
    model: AbstractModel | MultiTargetModel,
    num_runs: int = 100,
    num_steps: int = 100,
    *,
    key: PRNGKeyArray,
    inputs: Any = None,
    truth: AbstractModel | MultiTargetModel | None = None,
    smooth: bool = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    vectorize: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    max_bytes: float | None = None,
    cutoff: float | None = None,
    indices: Sequence[int] | None = None,
    threshold: float | None = None,
    max_targets: int | None = None,
) -> Any:
    """Simulate and filter many runs. A run that fails is counted, and does not stop the others.

    Run i uses `jax.random.fold_in(key, i)`, for `simulate` and for the filter, and nothing else.
    All processes that share the runs must make the same call, or each raises a `ValueError`.

    Args:
        filter: A filter, for a `StudyResult`; or a dict of them, for a dict of results on the same
            runs. Either prints as a table. For a `MultiTargetModel` they are trackers.
        model: The model that the filter assumes.
        num_runs: The number of Monte-Carlo runs.
        num_steps: The number of time steps in each run.
        key: The source of all randomness.
        inputs: As for `run_filter`; the same for every run.
        truth: The model that is simulated, if it is not `model`. Both must have the same state.
        smooth: Whether to score the results of `run_smoother`, and not the filter's.
        batch_size: How many runs are computed at a time, over all devices. By default 16 for each
            CPU device and 256 for each accelerator.
        mesh: The devices that share the runs. By default, all of every process.
        vectorize: Whether a device computes its runs side by side, or one after another. By default
            only accelerators do the first, which can change the rounding with the batch size.
        checkpoint: A folder in which finished batches are kept, and from which the study resumes.
        progress: Whether to show a progress bar.
        max_bytes: As for `run_filter`, for one run.
        cutoff: The cut-off distance c of the GOSPA metric, of order 2, by which trackers are
            scored. Without it, targets are compared in measurement space, in standard deviations
            of the measurement noise, with c = 10.
        indices: The state coordinates that are compared, given a `cutoff`; by default all.
        threshold: The existence probability above which a track is reported; by default 0.5.
        max_targets: As for `simulate`.
    """
    names = list(filter) if isinstance(filter, Mapping) else None
    filters = tuple(filter.values()) if isinstance(filter, Mapping) else (filter,)
    if names is not None and not (names and all(isinstance(name, str) for name in names)):
        raise ValueError(
            "`filter` must be a filter, or a dict from names to filters that is not empty."
        )
    as_seed(key)
    folder = None if checkpoint is None else as_path(checkpoint, "checkpoint")
    smooth = checks.flag(smooth, "smooth")
    progress = checks.flag(progress, "progress")
    num_runs = checks.count(num_runs, "num_runs")
    num_steps = checks.count(num_steps, "num_steps")
    for estimator in filters:
        checks.instance(
            estimator, AbstractFilter | AbstractTracker, "filter", "a filter, such as gm.EKF()"
        )
        estimator._check_call(model, key, "model")
    truth = model if truth is None else truth
    scoring = _scoring(
        model,
        truth,
        num_steps,
        smooth,
        cutoff=cutoff,
        indices=indices,
        threshold=threshold,
        max_targets=max_targets,
    )
    dtype = model._single_target._dtype
    study = Study(
        filters=filters,
        model=model,
        truth=truth,
        inputs=as_inputs(inputs, "inputs", dtype, num_steps),
        key=jax.random.key_data(key),
        num_steps=num_steps,
        key_kind=str(jax.random.key_impl(key)),
        scoring=scoring,
    )
    # NumPy arrays belong to no device or mesh, so every process can pass its own copy.
    study = jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, study)
    for each in study.filters:
        check_memory(scoring.largest_arrays(study, each), dtype.itemsize, max_bytes)

    mesh = _flat_mesh(mesh)
    is_cpu = mesh.devices[0].platform == "cpu"
    vectorize = not is_cpu if vectorize is None else checks.flag(vectorize, "vectorize")
    if batch_size is None:
        batch_size = (16 if is_cpu else 256) * mesh.size
    batch_size = min(checks.count(batch_size, "batch_size"), num_runs)
    batch_size = math.ceil(batch_size / mesh.size) * mesh.size

    identity = Identity(names, study)
    processes = Processes(mesh)
    arguments: dict[str, Any] = {
        "num_steps": num_steps,
        "num_runs": num_runs,
        "batch_size": batch_size,
        "vectorize": vectorize,
        "checkpoint": folder is None,
    }
    for name in ("smooth", "cutoff", "indices", "threshold", "max_targets"):
        arguments[name] = getattr(scoring, name, None)
    processes.check_same_study(identity, arguments)

    # The result's status takes two columns: the fault and its step.
    num_columns = len(dataclasses.fields(scoring.result)) + 1
    table = np.zeros((num_runs, len(filters), num_columns), dtype)
    store = None
    num_done = 0
    if folder is not None:
        store = Checkpoint(folder, identity)
        table, num_done = _restore(store, table, processes)

    study = checks.altered(study, model=with_known_noise(study.model))
    shows_bar = progress and processes.is_leader
    with tqdm(desc="runs", total=num_runs, initial=num_done, disable=not shows_bar) as bar:
        for first in range(num_done, num_runs, batch_size):
            stop = min(first + batch_size, num_runs)
            # A short last batch repeats its last run, so that nothing is compiled again.
            runs = np.minimum(np.arange(first, first + batch_size, dtype=np.int32), num_runs - 1)
            rows = _run_batch(study, runs, mesh, vectorize)
            table[first:stop] = np.asarray(rows)[: stop - first]
            if store is not None and processes.is_leader:
                store.add(first, table[first:stop])
            bar.update(stop - first)
    return from_table(names, table, scoring.result)


def _scoring(
    model: Any, truth: Any, num_steps: int, smooth: bool, **tracker_options: Any
) -> FilterScoring | TrackerScoring:
    """The scoring that suits the model. An argument that belongs to the other one is refused."""
    if isinstance(model, MultiTargetModel):
        if smooth:
            raise ValueError(
                "A study scores a tracker's filtered tracks, so `smooth` must be False. For "
                "smoothed ones, apply gm.gospa to the estimates of gm.smooth_tracks."
            )
        return TrackerScoring.of(model, truth, num_steps, **tracker_options)
    for name, value in tracker_options.items():
        if value is not None:
            raise ValueError(f"`{name}` needs a MultiTargetModel.")
    return FilterScoring.of(model, truth, smooth)


def _flat_mesh(mesh: Mesh | None) -> Mesh:
    """The devices of `mesh`, or else all devices, along one axis."""
    if mesh is None:
        return Mesh(np.array(jax.devices()), ("runs",))
    return Mesh(checks.instance(mesh, Mesh, "mesh", "a Mesh").devices.ravel(), ("runs",))


@eqx.filter_jit
def _run_batch(study: Study, runs: Any, mesh: Mesh, vectorize: bool) -> Array:
    """The table's rows for these runs, computed across the mesh and gathered on every device."""
    arrays, static = eqx.partition(study, eqx.is_array)

    def on_one_device(arrays: Study, runs: Array) -> Array:
        study = eqx.combine(arrays, static)
        keys = study.keys(runs)
        return jax.vmap(study.run)(keys) if vectorize else lax.map(study.run, keys)

    sharded = PartitionSpec(mesh.axis_names)
    table = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), sharded),
        out_specs=sharded,
        check_vma=False,
    )(arrays, runs)
    return lax.with_sharding_constraint(table, NamedSharding(mesh, PartitionSpec()))


def _restore(store: Checkpoint, table: np.ndarray, processes: Processes) -> tuple[np.ndarray, int]:
    """The table with the finished runs filled in, and their number.

    Only the leader reads. If it fails, it sends a count of −1, so that the others raise too.
    """
    num_done = 0
    failure = None
    try:
        finished = store.restore() if processes.is_leader else None
        if finished is not None:
            num_done = min(len(finished), len(table))
            table[:num_done] = finished[:num_done]
    except (OSError, StorageError) as error:
        num_done = -1
        failure = error
    table, num_done = processes.from_leader((table, np.int32(num_done)))
    if num_done < 0:
        message = f"Process {processes.leader} could not use {store.folder}; see its error."
        raise failure or StorageError(message)
    return np.array(table), int(num_done)
