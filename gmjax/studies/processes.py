"""Sharing values among the processes of a study, and checking that they all run the same one."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .checkpoint import Identity


class Processes(NamedTuple):
    """The processes that have a device in a one-dimensional `mesh`. The lowest is their leader."""

    mesh: Mesh

    @property
    def _owners(self) -> np.ndarray:
        return np.array([device.process_index for device in self.mesh.devices])

    @property
    def leader(self) -> int:
        return int(self._owners.min())

    @property
    def is_leader(self) -> bool:
        return jax.process_index() == self.leader

    @property
    def is_alone(self) -> bool:
        return len(set(self._owners)) == 1

    def from_leader(self, tree: Any) -> Any:
        """The leader's pytree of arrays. The others' must have the same shapes."""
        row = int(self._owners.argmin())
        return tree if self.is_alone else self._exchange(tree, lambda rows: rows[row])

    def _exchange(self, tree: Any, select: Callable) -> Any:
        """`select(rows)` for each leaf, where `rows` has each device's process's value of it."""
        sharded = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))

        def as_rows(x: np.ndarray) -> jax.Array:
            shape = (self.mesh.size, *x.shape)
            return jax.make_array_from_callback(shape, sharded, lambda _: x[None])

        gather = jax.jit(
            lambda rows: jax.tree.map(select, rows),
            out_shardings=NamedSharding(self.mesh, PartitionSpec()),
        )
        rows = jax.tree.map(lambda x: as_rows(np.asarray(x)), tree)
        return jax.tree.map(np.array, gather(rows))

    def check_same_study(self, identity: Identity, arguments: dict[str, Any]) -> None:
        """Raise in every process if any differs from the leader in its study or `arguments`."""
        if self.is_alone:
            return

        def described(*prefixes: str) -> list:
            return [item for item in identity.settings.items() if item[0].startswith(prefixes)]

        settings = {
            "`key`": described("study['key"),
            "`filter`": described("study['filters']", "names"),
            "`model`": described("study['model']"),
            "`truth`": described("study['truth']"),
            "`inputs`": described("study['inputs']"),
            **{f"`{name}`": value for name, value in arguments.items()},
            "the setting jax_enable_x64": jax.config.values["jax_enable_x64"],
            "the setting jax_threefry_partitionable": jax.threefry_partitionable.value,
        }
        self._refuse_differences(settings)
        functions = "a function of the model or of the filter"
        self._refuse_differences({functions: [x.shape for x in identity.probes.values()]})
        self._refuse_differences({functions: identity.agrees(self.from_leader(identity.probes))})

    def _refuse_differences(self, settings: dict[str, Any]) -> None:
        digests = [hashlib.sha256(repr(value).encode()).digest() for value in settings.values()]
        table = np.array([np.frombuffer(digest, np.uint32) for digest in digests])
        tables = self._exchange(table, lambda rows: rows)
        differs = (tables != tables[self._owners.argmin()]).any(2)
        for name, by_device in zip(settings, differs.T, strict=True):
            if by_device.any():
                raise ValueError(
                    f"Processes {self.leader} and {self._owners[by_device.argmax()]} differ in "
                    f"{name}, so their runs would not belong to one study. Make the same call in "
                    "every process, with one `key`: each run gets its own from it."
                )
