"""What users read and copy: the demo, the manual and the notebooks. Run with `-m docs`."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import gmjax as gm

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.docs


def demo(tmp_path, *arguments):
    command = [sys.executable, "-m", "gmjax.demo", *arguments, "--output", "demo.png"]
    defaults = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    printed = subprocess.check_output(command, cwd=tmp_path, env=defaults, text=True)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    return printed


def lost_and_score(printed):
    rows = re.findall(r"^(?:UKF|\w+\(\d+\)) +(\d+) +\S+ +(\S+)", printed, re.MULTILINE)
    return [(int(lost), float(score)) for lost, score in rows]


def test_the_default_demo(tmp_path):
    printed = demo(tmp_path, "--runs", "7")
    ukf, recursive, particles = lost_and_score(printed)
    assert "inertial" in printed and recursive[0] == 0 < ukf[0]
    assert recursive[1] > max(ukf[1], particles[1])


def test_the_terrain_demo(tmp_path):
    ukf, agsf, recursive, particles = lost_and_score(demo(tmp_path, "terrain", "--runs", "7"))
    assert recursive[0] == 0 < ukf[0] and recursive[1] > ukf[1] and recursive[1] > agsf[1] - 1
    assert abs(recursive[1] - particles[1]) < 2


def test_the_tracking_demo(tmp_path):
    flags = "--runs", "5", "--steps", "500", "--components", "32", "--seed", "0"
    printed = demo(tmp_path, "tracking", *flags)
    rows = re.findall(r"^(?:EKF|AGSF\S+) +(\S+)", printed, re.MULTILINE)
    ekf, agsf = map(float, rows)
    assert agsf < min(0.3, ekf)


def test_the_demo_of_many_targets(tmp_path):
    printed = demo(tmp_path, "targets", "--runs", "5")
    phd, pmb = map(float, re.findall(r"^P\w+\(\d+\) +(\S+)", printed, re.MULTILINE))
    assert pmb < 3.5 < phd


def test_the_demo_of_an_unknown_heading(tmp_path):
    printed = demo(tmp_path, "heading")
    ekf, bank = map(int, re.findall(r"^(?:EKF|GSF\S+) +(\d+)", printed, re.MULTILINE))
    assert bank == 0 < ekf


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def test_the_first_notebook_holds_the_tutorials_code():
    """The notebook is executed below, so the page need not be."""
    notebook = json.loads((ROOT / "notebooks/1-tutorial.ipynb").read_text("utf-8"))
    cells = ["".join(cell["source"]) for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert cells
    assert cells == [code.rstrip() for code in examples(TUTORIAL)], "Run renew_tutorial.py."


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page) and page != TUTORIAL],
    ids=lambda page: page.name,
)
def test_documented_examples_run(page):
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": page.stem})


def test_the_reference_lists_every_public_name():
    public = {
        f"{module.__name__}.{name}"
        for module in (gm, gm.problems, gm.plot)
        for name in module.__all__
    }
    listed = re.findall(
        r"^::: (\S+)", (ROOT / "docs/reference.md").read_text("utf-8"), re.MULTILINE
    )
    assert set(listed) == public - {
        "gmjax.plot",
        "gmjax.problems",
    }


def test_the_site_builds_in_strict_mode(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    assert "augmented Gaussian sum" in (tmp_path / "reference/index.html").read_text("utf-8")


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=pytest.mark.xdist_group(path.stem))
        for path in sorted(ROOT.glob("notebooks/*.ipynb"))
    ],
)
def test_a_notebook_runs_at_reduced_size(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    monkeypatch.setenv("GMJAX_QUICK", "1")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # their time is compilation
    rare_collection = "--IPKernelApp.exec_lines=import gc; gc.set_threshold(200_000)"
    nbclient.NotebookClient(
        notebook, resources={"metadata": {"path": tmp_path}}, extra_arguments=[rare_collection]
    ).execute()
    assert pictures(notebook) == stored > 0
