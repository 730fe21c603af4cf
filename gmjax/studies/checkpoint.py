"""A study's folder: one file for each finished batch of runs. docs/studies.md gives the format."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._xla.versions import Version
from ..storage import archive
from ..storage.archive import StorageError
from .probes import Probes
from .results import Comparison, StudyResult, TrackingResult, from_table


def describe(value: Any, name: str) -> Iterator[tuple[str, str]]:
    """A name and a short text for every setting in a pytree, static ones included."""
    if isinstance(value, Version):
        return
    if eqx.is_array(value):
        array = np.asarray(value)
        yield (
            name,
            f"{array.dtype}{list(array.shape)} {hashlib.sha256(array.tobytes()).hexdigest()[:16]}",
        )
    elif isinstance(value, jax.tree_util.Partial):
        yield from describe((value.func, value.args, value.keywords), name)
    elif dataclasses.is_dataclass(value):
        yield name, type(value).__name__
        for field in dataclasses.fields(value):
            yield from describe(getattr(value, field.name), f"{name}.{field.name}")
    elif isinstance(value, dict | list | tuple):
        yield name, f"{len(value)} entries"
        for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from describe(entry, f"{name}[{key!r}]")
    elif isinstance(value, bool | int | float | str | None):
        yield name, repr(value)
    else:
        # What a function computes is compared by the study's probes.
        yield name, "a function" if callable(value) else type(value).__name__


@dataclasses.dataclass
class Checkpoint:
    """`probes` tell functions apart where `settings` cannot."""

    folder: Path
    names: list[str] | None
    settings: dict[str, str]
    probes: Probes
    has_trackers: bool

    @functools.cached_property
    def _taken(self) -> dict[str, np.ndarray]:
        return self.probes.take()

    def restore(self) -> np.ndarray | None:
        """The runs that are done, if any. It makes the folder, and changes no file."""
        self.folder.mkdir(parents=True, exist_ok=True)
        batches = list(_batches(self.folder))
        for header, arrays in batches:
            # Only stored settings are compared, so that a later release may add some.
            stored = {"smooth": "False"} | header["settings"]
            changed = [name for name, text in stored.items() if not self._has(name, text)]
            if not changed and not self.probes.agree(self._taken, arrays):
                changed.append("a function of the model or of the filter")
            if changed:
                raise StorageError(
                    f"{self.folder} belongs to a different study: {changed[0]} differs. Choose "
                    "another `checkpoint` folder."
                )
        return np.concatenate([arrays["table"] for _, arrays in batches]) if batches else None

    def _has(self, name: str, text: str) -> bool:
        # Earlier releases stored this for the default `atol` of a Continuous.
        is_default = name.endswith(".atol") and (text, self.settings.get(name)) == ("1e-09", "None")
        return is_default or self.settings.get(name) == text

    def add(self, first: int, table: np.ndarray) -> None:
        header = {
            "kind": "StudyBatch",
            "first": first,
            "names": self.names,
            "settings": self.settings,
        }
        arrays = {"table": table, **self._taken}
        # A release that knows no trackers must refuse their table.
        header |= {"trackers": True} if self.has_trackers else {}
        version = 3 if self.has_trackers else 1
        archive.write(self.folder / f"runs-{first:010}.npz", header, arrays, version)


def _batches(folder: Path) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    done = 0
    for path in sorted(p for p in folder.iterdir() if not p.name.startswith(".")):
        if not path.match("runs-*.npz"):
            raise StorageError(f"{folder} holds {path.name}, so it is not the folder of a study.")
        header, arrays = archive.read(path)
        if header.get("kind") != "StudyBatch" or header["first"] != done:
            raise StorageError(
                f"{path} does not carry on from run {done}; a file is missing or misplaced. Remove "
                "it and the later ones to compute those runs again."
            )
        done += len(arrays["table"])
        yield header, arrays


def load_study(folder: str | os.PathLike) -> StudyResult | TrackingResult | Comparison:
    """The runs that a study has finished so far, from its `checkpoint` folder."""
    batches = list(_batches(Path(folder)))
    if not batches:
        raise StorageError(f"{folder} holds no finished runs.")
    header, table = batches[0][0], np.concatenate([arrays["table"] for _, arrays in batches])
    return from_table(
        header["names"], table, TrackingResult if "trackers" in header else StudyResult
    )
