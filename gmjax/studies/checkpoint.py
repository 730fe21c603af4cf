"""A study's checkpoint folder, which holds one file for each finished batch of runs.

A study may resume only its own runs. So each file also holds the study's settings, and probes: the
values of its functions at fixed points, which tell functions apart where settings cannot.
docs/studies.md gives the format.
"""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.versions import Version
from ..densities.components import IndependentMixture
from ..mixtures.rho import FunctionRho
from ..models.binding import dynamics_at, observation_at
from ..models.bound_function import AbstractBoundFunction
from ..models.clutter import Cluttered
from ..models.functions import Likelihood, at_each_point, probability_at
from ..models.sensors import by_name, sensors_of
from ..models.simulate import simulate_coordinates
from ..models.switching import SwitchingModel
from .results import Comparison, StudyResult, TrackingResult, from_table
from .storage import StorageError, as_path, read_archive, write_archive
from .study import Study


@dataclasses.dataclass
class Identity:
    """What tells `study` from others. `names` are those of its filters, if they came as a dict."""

    names: list[str] | None
    study: Study

    @functools.cached_property
    def settings(self) -> dict[str, str]:
        # The format lists the scoring's fields among the study's own, but for `smooth`.
        fields = vars(self.study) | vars(self.study.scoring)
        del fields["scoring"]
        smooth = fields.pop("smooth", False)
        described = dict(_describe(fields, "study"))
        return {"names": repr(self.names), "smooth": repr(smooth), **described}

    @functools.cached_property
    def probes(self) -> dict[str, np.ndarray]:
        """A short simulation, and the functions' values along a whole one, at up to 256 steps."""
        study = self.study
        truth = study.truth._single_target
        run = simulate_coordinates(truth, study.num_steps, jax.random.key(0), study.inputs)
        steps = np.linspace(0, study.num_steps - 1, min(study.num_steps, 256)).astype(np.int32)
        states = np.asarray(run[0])[steps]
        observations = {name: np.asarray(ys)[steps] for name, ys in by_name(truth, run[1]).items()}
        return {
            "probe": _short_simulation(study),
            "probe_rows": steps,
            "probe_states": states,
            **{key: observations[name] for name, key in _observation_keys(study).items()},
            "probe_values": np.asarray(_function_values(study, steps, states, observations)),
        }

    def first_difference(self, settings: dict[str, str], arrays: dict[str, Any]) -> str | None:
        """What differs between a stored batch's study and this one, if anything does."""
        # Only stored settings are compared, so that a later release may add some.
        for name, stored in ({"smooth": "False"} | settings).items():
            current = self.settings.get(name)
            # Earlier releases stored this for the default `atol` of a Continuous.
            is_default = name.endswith(".atol") and stored == "1e-09" and current == "None"
            if stored != current and not is_default:
                return name
        return None if self.agrees(arrays) else "a function of the model or of the filter"

    def agrees(self, stored: dict[str, np.ndarray]) -> bool:
        """Whether the functions compute what those did from which these probes were taken."""
        if not _are_close(self.probes["probe"], stored["probe"], 1e-3):
            return False
        if "probe_values" not in stored:  # The oldest files lack them.
            return True
        ys = {name: stored[key] for name, key in _observation_keys(self.study).items()}
        values = _function_values(self.study, stored["probe_rows"], stored["probe_states"], ys)
        return _are_close(np.asarray(values), stored["probe_values"], 1e-4)


@dataclasses.dataclass
class Checkpoint:
    """The folder of the study with this `identity`."""

    folder: Path
    identity: Identity

    def restore(self) -> np.ndarray | None:
        """The table of the finished runs, if any. It makes the folder, and changes no file."""
        if not self.folder.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
        tables = []
        for header, arrays in list(_read_batches(self.folder)):
            difference = self.identity.first_difference(header["settings"], arrays)
            if difference is not None:
                raise StorageError(
                    f"{self.folder} belongs to a different study: {difference} differs. Choose "
                    "another `checkpoint` folder."
                )
            tables.append(_table_of(header, arrays))
        return np.concatenate(tables) if tables else None

    def add(self, first: int, table: np.ndarray) -> None:
        """Write the batch that begins with run `first`."""
        header = {
            "kind": "StudyBatch",
            "first": first,
            "names": self.identity.names,
            "settings": self.identity.settings,
        }
        version = 1
        if self.identity.study.scoring.result is TrackingResult:
            # A release that knows no trackers must refuse their table.
            header["trackers"] = True
            version = 3
            arrays = {"table": table}
        else:
            arrays = {"table": table[..., :-1], "inaccurate": table[..., -1]}
        arrays |= self.identity.probes
        write_archive(self.folder / f"runs-{first:010}.npz", header, arrays, version)


def load_study(folder: str | os.PathLike) -> StudyResult | TrackingResult | Comparison:
    """The runs that a study has finished so far, from its `checkpoint` folder."""
    batches = list(_read_batches(as_path(folder, "folder")))
    if not batches:
        raise StorageError(f"{folder} holds no finished runs.")
    header = batches[0][0]
    table = np.concatenate([_table_of(*batch) for batch in batches])
    result_type = TrackingResult if "trackers" in header else StudyResult
    return from_table(header["names"], table, result_type)


def _table_of(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> np.ndarray:
    """A file's rows, as `from_table` takes them. Older files of filters lack the last column."""
    table = arrays["table"]
    if "trackers" in header:
        return table
    inaccurate = arrays.get("inaccurate", np.full_like(table[..., 0], np.nan))
    return np.concatenate([table, inaccurate[..., None]], -1)


def _read_batches(folder: Path) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """Each file's header and arrays, in the order of the runs, of which none may be missing."""
    if folder.is_file():
        raise StorageError(f"{folder} is a file, and not a study's `checkpoint` folder.")
    num_done = 0
    for path in sorted(p for p in folder.iterdir() if not p.name.startswith(".")):
        if not path.match("runs-*.npz"):
            raise StorageError(f"{folder} holds {path.name}, so it is not the folder of a study.")
        header, arrays = read_archive(path)
        if header.get("kind") != "StudyBatch" or header["first"] != num_done:
            raise StorageError(
                f"{path} does not carry on from run {num_done}; a file is missing or misplaced. "
                "Remove it and the later ones to compute those runs again."
            )
        num_done += len(arrays["table"])
        yield header, arrays


def _describe(value: Any, name: str) -> Iterator[tuple[str, str]]:
    """A name and a short text for every setting in a pytree, static ones included."""
    if isinstance(value, Version):
        return
    if eqx.is_array(value):
        array = np.asarray(value)
        digest = hashlib.sha256(array.tobytes()).hexdigest()[:16]
        yield name, f"{array.dtype}{list(array.shape)} {digest}"
    elif isinstance(value, jax.tree_util.Partial):
        yield from _describe((value.func, value.args, value.keywords), name)
    elif dataclasses.is_dataclass(value):
        yield name, type(value).__name__
        for field in dataclasses.fields(value):
            yield from _describe(getattr(value, field.name), f"{name}.{field.name}")
    elif isinstance(value, dict | list | tuple):
        yield name, f"{len(value)} entries"
        for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _describe(entry, f"{name}[{key!r}]")
    elif isinstance(value, bool | int | float | str | None):
        yield name, repr(value)
    else:
        # What a function computes is compared by the probes.
        yield name, "a function" if callable(value) else type(value).__name__


def _observation_keys(study: Study) -> dict[str, str]:
    """The name of the stored array that holds each sensor's probes."""
    sensors = sensors_of(study.truth._single_target)
    return {name: f"probe_observations{x.rank or ''}" for name, x in sensors.items()}


def _short_simulation(study: Study) -> Float[np.ndarray, "5 k"]:
    """Five simulated steps of each model. Over more, a chaotic model would magnify rounding."""
    steps = np.linspace(0, study.num_steps - 1, 5).astype(int)
    inputs = jax.tree.map(lambda x: x[steps], study.inputs)
    models = [study.truth._single_target]
    if not any(x.model._has_likelihood for x in sensors_of(study.model._single_target).values()):
        models.append(study.model._single_target)
    runs = [simulate_coordinates(model, len(steps), jax.random.key(0), inputs) for model in models]
    return np.hstack([np.reshape(x, (len(steps), -1)) for x in jax.tree.leaves(runs)])


@eqx.filter_jit
def _function_values(
    study: Study, steps: Any, states: Any, observations: Any
) -> Float[Array, "steps k"]:
    """What every function of the models and filters returns at these points.

    The order of the columns is part of the file format.
    """
    truth = study.truth._single_target
    model = study.model._single_target
    nodes = jax.tree.leaves(study.filters, is_leaf=lambda node: isinstance(node, FunctionRho))
    rhos = [node for node in nodes if isinstance(node, FunctionRho)]

    def at(step: Array, x: Array, ys: dict[str, Array]) -> Array:
        u = jax.tree.map(lambda column: column[step], study.inputs)
        values = []
        for each in (truth, model):
            if isinstance(each, SwitchingModel):
                values.append(jnp.exp(each._log_transition(u, x.dtype)[0]))
        for mode in (*truth._modes, *model._modes):
            values += _outputs_and_noise(dynamics_at(mode, u, x.dtype), x)
            for name, sensor in sensors_of(mode).items():
                values += _sensor_values(sensor.model, step, x, jnp.atleast_2d(ys[name]), u)
        for settings in (study.model._settings, study.truth._settings):
            values += [probability_at(settings[name], name, x, u) for name in sorted(settings)]
        covariance = model.prior.covariances[0] + 1e-2 * jnp.eye(model._dimension, dtype=x.dtype)
        for scale in (1e-4, 1e-2, 1, 100):
            values += [rho.fn(u, model._space.unflatten(x), scale * covariance) for rho in rhos]
        return jnp.concatenate([jnp.ravel(jnp.asarray(value, x.dtype)) for value in values])

    return jax.vmap(at)(steps, states, observations)


def _sensor_values(model: Any, step: Array, x: Array, scan: Array, u: Any) -> list[Array]:
    """What the functions of the model's one sensor return."""
    values = []
    if isinstance(model.observation, Cluttered):
        values.append(model.observation._detection_probability(u, x))
        values.append(model.observation._densities(scan, u))
    if not isinstance(model._sensor, Likelihood):
        return values + _outputs_and_noise(observation_at(model, u, x.dtype), x)
    # Ever larger residuals, since likelihoods may differ only in their tails.
    ys = (scan[0] + scale * jnp.cos(step.astype(x.dtype)) for scale in (0, 0.3, 3, 30))
    return values + [_log_likelihood(model, y, x, u) for y in ys]


def _log_likelihood(model: Any, y: Array, x: Array, u: Any) -> Array:
    name = "The `log_prob` of `observation`"
    log_prob = model._sensor.log_prob
    return at_each_point(lambda x: log_prob(y, model._space.unflatten(x), u), x[:, None], name)


def _outputs_and_noise(function: AbstractBoundFunction, x: Float[Array, " d"]) -> list[Array]:
    """The function's outputs for the mean noise and a typical one, and the noise's parameters."""
    noise = function.stored_noise
    sensor_mixtures: tuple = ()
    if isinstance(noise, IndependentMixture):
        sensor_mixtures = noise.sensor_mixtures
        function = dataclasses.replace(function, stored_noise=noise.matched())
    mean, covariance = function.noise.moments()
    pattern = jnp.cos(jnp.arange(len(mean), dtype=x.dtype))
    typical = mean + jnp.sqrt(jnp.diagonal(covariance)) * pattern
    return [
        function.apply(x, mean),
        function.apply(x, typical),
        covariance,
        function.noise.log_weights,
        function.noise.means,
        *sensor_mixtures,
    ]


def _are_close(current: np.ndarray, stored: np.ndarray, rtol: float) -> bool:
    """Whether each column agrees, to rounding plus `rtol` of its typical change from row to row."""
    if current.shape != stored.shape:
        return False
    is_finite = np.isfinite(stored)
    if not np.array_equal(current[~is_finite], stored[~is_finite], equal_nan=True):
        return False
    current = np.where(is_finite, current, 0)
    stored = np.where(is_finite, stored, 0)
    typical_change = np.median(np.abs(stored - np.roll(stored, 1, 0)), 0)
    rounding = 1e-9 if stored.dtype == np.float64 else 16 * np.finfo(stored.dtype).eps
    tolerance = rounding * np.abs(stored).max(0) + rtol * typical_change
    return bool(np.all(np.abs(current - stored) <= tolerance))
