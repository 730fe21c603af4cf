"""The one file format: a NumPy .npz archive of plain arrays, with a JSON header among them."""

import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 3
"""The newest that can be read. A file gets the oldest version that can hold it."""


class StorageError(ValueError):
    """A file is damaged, is not what was expected, or belongs to another study."""


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any], version: int = 1) -> None:
    """Write the whole file or nothing, even if the process is killed."""
    text = json.dumps({"format": "gmjax", "version": version, **header})
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=np.array(text), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. The archive's checksums reveal any damage."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as members:
                if members.testzip() is not None:
                    raise ValueError("a checksum is wrong")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            arrays.pop("allow_pickle", None)  # NumPy 2.0 stored that option of its as an array
            header = json.loads(str(arrays.pop("header")))
            if header["format"] != "gmjax":
                raise ValueError("another format")
            version = int(header["version"])
        # Damage can surface as almost any error of the zip, NumPy or JSON readers.
        except Exception as error:
            raise StorageError(f"{path} is damaged, or is not a gmjax file ({error}).") from error
    if version > VERSION:
        raise StorageError(
            f"{path} has format version {version}, but this gmjax reads up to {VERSION}. "
            "Upgrade it."
        )
    return header, arrays
