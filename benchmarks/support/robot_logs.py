"""The two measured robot logs, and their reference models. See docs/benchmarks.md for sources."""

import csv
import dataclasses
from pathlib import Path

import numpy as np

import gmjax as gm

DEFAULT_FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"

START_UP = {"labyrinth": 100, "plaza2": 300}
_MODELS = {
    "labyrinth": ((1.2, 1.2, 0), (1, 1, np.pi), (0.005, 0.005, 0.02), 0.12, 1.0, 0.12),
    "plaza2": ((-35, 30, 0), (30, 30, np.pi), (0.03, 0.03, 0.005), 0.55, 1.07, 0.0),
}
_COLUMNS = ("distance", "turn", "range", "anchor_x", "anchor_y", "true_x", "true_y")
_MAY_BE_EMPTY = ("range", "anchor_x", "anchor_y")


@dataclasses.dataclass(frozen=True)
class Log:
    model: gm.StateSpaceModel
    ranges: np.ndarray
    inputs: dict[str, np.ndarray]
    positions: np.ndarray
    start_up: int

    def rmse(self, means: np.ndarray, row: int | None = None) -> tuple[float, float]:
        """The position error before a row and from it on; by default, the end of start-up."""
        squares = np.sum((np.asarray(means)[:, :2] - self.positions) ** 2, axis=1)
        first, rest = np.split(squares, [row or self.start_up])
        return float(np.sqrt(first.mean())), float(np.sqrt(rest.mean()))


def read_columns(path: Path, names: tuple[str, ...] = _COLUMNS) -> dict[str, np.ndarray]:
    """Read a comma-separated log in UTF-8. An empty range or anchor becomes NaN."""
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8; save it as CSV in UTF-8.") from error
    rows = [(n, row) for n, row in enumerate(csv.reader(lines), 1) if "".join(row).strip()]
    header = [name.strip().lower() for name in rows[0][1]] if rows else []
    if any(header.count(name) != 1 for name in names):
        raise ValueError(
            f"{path}: the first line must name each of {', '.join(names)} once, "
            f"separated by commas; it reads {header}."
        )
    if len(rows) == 1:
        raise ValueError(f"{path} has a header but no rows.")
    columns: dict[str, list[float]] = {name: [] for name in names}
    for number, row in rows[1:]:
        if len(row) != len(header):
            raise ValueError(f"{path}, line {number}: {len(row)} fields, not {len(header)}.")
        for name, values in columns.items():
            text = row[header.index(name)].strip()
            try:
                values.append(float(text or ("nan" if name in _MAY_BE_EMPTY else "")))
            except ValueError:
                raise ValueError(
                    f"{path}, line {number}: {name} is {text!r}; write a plain number like 1.25."
                ) from None
    return {name: np.array(values) for name, values in columns.items()}


def load(name: str, folder: Path = DEFAULT_FOLDER, dtype: type = np.float32) -> Log:
    columns = read_columns(folder / f"{name}.csv")
    inputs = {
        "distance": columns["distance"],
        "turn": columns["turn"],
        "anchor": np.column_stack([columns["anchor_x"], columns["anchor_y"]]),
    }
    return Log(
        gm.problems.range_localization(*_MODELS[name], dtype=dtype),
        columns["range"].astype(dtype),
        inputs,
        np.column_stack([columns["true_x"], columns["true_y"]]),
        START_UP[name],
    )
