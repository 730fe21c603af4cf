"""The package as a whole: its layers, its import, its demo and its documented examples."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import gmjax as gm

PACKAGE, ROOT = Path(gm.__file__).parent, Path(__file__).parents[1]
LAYERS = [
    *("_jax", "_numerics", "densities", "models", "linearization", "mixtures", "updates"),
    *("filters", "tracking", "learning", "studies", "problems", "plot", "demo"),
]


def test_imports_point_down_only():
    checked = 0
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("gmjax") for alias in node.names), path
            elif isinstance(node, ast.ImportFrom):
                assert not (node.module or "").startswith("gmjax"), path
                if node.level == len(parts):
                    target = (node.module or node.names[0].name).split(".")[0]
                    assert LAYERS.index(target) <= LAYERS.index(parts[0]), (
                        f"{path} imports {target}"
                    )
                    checked += 1
    assert checked > 50


def test_no_files_import_each_other_in_a_cycle():
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        graph[path] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                targets = source, *(source / alias.name for alias in node.names)
                graph[path] |= {x.with_suffix(".py") for x in targets}
    assert sum(len(targets & graph.keys()) for targets in graph.values()) > 500
    graphlib.TopologicalSorter(graph).prepare()


def test_a_class_name_means_one_thing():
    trees = (ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py"))
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert len(names) > 100
    assert [name for name in set(names) if names.count(name) > 1] == []


def test_importing_changes_no_setting_and_starts_no_backend():
    program = """
import sys, jax, equinox
before = dict(jax.config.values)
import gmjax
assert all(jax.config.values[name] == value for name, value in before.items())
assert "matplotlib" not in sys.modules
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_benchmarks_and_notebooks_import_no_private_module():
    paths = [
        *ROOT.glob("benchmarks/**/*.py"),
        *ROOT.glob("notebooks/*.ipynb"),
        *ROOT.glob("docs/*.md"),
    ]
    assert len(paths) > 30
    for path in paths:
        imported = re.findall(r"(?:from|import) gmjax\.(\w+)", path.read_text("utf-8"))
        subject = {"_jax"} if path.name == "workarounds.py" else set()  # which that one measures
        assert set(imported) <= {"plot", "problems", *subject}, path


@pytest.mark.study
def test_a_second_process_finds_the_compiled_filter_in_the_persistent_cache(tmp_path):
    program = f"""
import jax, gmjax as gm
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
model, inputs = gm.problems.growth_model(5)
gm.run_filter(gm.GSF(3), model, [1.0] * 5, inputs)
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", program], text=True) for _ in "12"
    )
    assert "cache_misses" in first and "cache_misses" not in second and "cache_hits" in second
