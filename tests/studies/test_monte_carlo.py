import os
import shutil
import signal
import socket
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import curved_case, linear_case, published
from numpy.testing import assert_allclose, assert_array_equal

import gmjax as gm

KEY = jax.random.key(3)
MODEL, _, INPUTS = curved_case()


def study(filter=None, model=MODEL, num_runs=7, **options):
    options = {"key": KEY, "inputs": INPUTS, "progress": False, **options}
    return gm.monte_carlo(gm.EKF() if filter is None else filter, model, num_runs, 8, **options)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The particles collapsed")
def test_run_i_is_the_run_of_its_own_key_for_every_filter():
    truth, filters = curved_case(1)[0], {"EKF": gm.EKF(), "particles": gm.BootstrapFilter(50)}
    results = study(filters, truth=truth, batch_size=3)
    key = jax.random.fold_in(KEY, 6)
    states, ys = gm.simulate(truth, 8, key=key, inputs=INPUTS)
    for name, filter in filters.items():
        result, found = (
            gm.run_filter(filter, MODEL, ys, INPUTS, key, save="densities"),
            results[name],
        )
        expected = [metric(result, states) for metric in (gm.mse, gm.lpe, gm.nees)]
        assert_allclose([found.mse[6], found.lpe[6], found.nees[6]], expected)
    mse = results["EKF"].mse
    assert f"{mse.mean():.3g} ± {mse.std(ddof=1) / 7**0.5:.2g}" in str(results)


@pytest.mark.study
def test_a_consistent_filter_has_a_nees_of_d_whatever_the_batches():
    model, _, inputs, _ = linear_case(steps=8, gaps=False)
    many = study(model=model, num_runs=1000, inputs=inputs, batch_size=300, vectorize=True)
    assert abs(many.nees.mean() - 3) < 4 * many.nees.std() / 1000**0.5
    assert_allclose(study(model=model, inputs=inputs).nees, many.nees[:7])


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The particles collapsed")
def test_runs_side_by_side_have_their_own_keys_with_another_generator():
    """This generator's `fold_in` and its bits both change under `vmap`."""
    key, filter = jax.random.key(3, impl="unsafe_rbg"), gm.BootstrapFilter(20)
    found = study(filter, key=key, vectorize=True, batch_size=4).mse
    for run in (1, 6):
        own = jax.random.fold_in(key, run)
        states, ys = gm.simulate(MODEL, 8, key=own, inputs=INPUTS)
        assert_allclose(found[run], gm.mse(gm.run_filter(filter, MODEL, ys, INPUTS, own), states))


def test_failed_runs_are_counted_and_left_out():
    dynamics = gm.Additive(lambda x, u: jax.numpy.where(x[0] > 1.5, np.nan, x), 0.2 * np.eye(2))
    result = study(
        num_runs=40,
        truth=gm.StateSpaceModel(gm.gaussian([0, 0], np.eye(2)), dynamics, MODEL.observation),
    )
    assert 0 < result.num_failed < 40 and "simulated state" in result.status.message
    assert_array_equal(np.isnan(result.mse), ~result.status.ok)
    assert str(result).splitlines()[1].split()[:2] == [
        "40",
        str(result.num_failed),
    ] and "nan" not in str(result)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.study
def test_a_checkpoint_is_extended_and_never_overwritten(tmp_path):
    study(num_runs=4, batch_size=2, checkpoint=tmp_path)
    first = contents(tmp_path)
    assert_array_equal(study(checkpoint=tmp_path).mse, study().mse)
    assert_array_equal(gm.load_study(tmp_path).mse, study().mse)
    assert first.items() < contents(tmp_path).items()
    other = gm.StateSpaceModel(
        MODEL.prior, gm.Additive(lambda x, u: x, MODEL.dynamics.noise), MODEL.observation
    )
    refused = {
        "key": {"key": jax.random.key(4)},
        "filters": {"filter": gm.UKF()},
        "a function": {"model": other},
    }
    before = contents(tmp_path)
    for difference, options in refused.items():
        with pytest.raises(gm.StorageError, match=f"different study.*{difference}"):
            study(checkpoint=tmp_path, **options)
    assert contents(tmp_path) == before
    path = tmp_path / sorted(before)[1]
    for damaged in (
        before[path.name][:-30],
        before[path.name].replace(b"StudyBatch".decode().encode("utf-32-le"), b"x" * 40),
    ):
        path.write_bytes(damaged)
        with pytest.raises(gm.StorageError, match=f"{path.name} is damaged"):
            study(checkpoint=tmp_path)
        assert path.read_bytes() == damaged
    path.unlink()
    with pytest.raises(gm.StorageError, match="a file is missing"):
        study(checkpoint=tmp_path)


PROGRAM = """
import os, signal, sys, jax, numpy as np
mode, folder, *rest = sys.argv[1:]
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", {"killed": 4, "cluster": 2}[mode])
if mode == "cluster":
    jax.distributed.initialize(rest[0], 2, int(rest[1]), cluster_detection_method="deactivate")
import gmjax as gm
if mode == "killed":
    replace = os.replace
    def die_in_the_second_write(source, target):
        if "runs-0000000004" in str(target):
            os.kill(os.getpid(), signal.SIGKILL)
        replace(source, target)
    os.replace = die_in_the_second_write
assert jax.device_count() == 4
model, inputs = gm.problems.growth_model(5)
result = gm.monte_carlo(gm.UKF(), model, 11, 5, key=jax.random.key(0), inputs=inputs,
                        batch_size=3, checkpoint=folder, progress=False)
rank = jax.process_index()
np.save(f"{folder}-{rank}", result.mse)

def walk(gain=1.0, noise=1.0):
    move = gm.Additive(lambda x, u: gain * x, noise)
    return gm.StateSpaceModel(gm.gaussian(0.0, 1.0), move, gm.Additive(lambda x, u: x, 1.0))
same = dict(filter=gm.EKF(), model=walk(), num_runs=4, num_steps=5, key=jax.random.key(0),
            progress=False)
others = dict(key=jax.random.key(1), filter=gm.UKF(), model=walk(noise=2.0), num_runs=8,
              num_steps=6, inputs=np.ones(5), smooth=True, checkpoint=folder)
cases = [(f"`{name}`", {name: value}) for name, value in others.items()]
for name, changes in [*cases, ("a function", {"model": walk(0.9)})] * (mode == "cluster"):
    try:
        gm.monte_carlo(**same | (changes if rank else {}))
    except ValueError as error:
        assert f"Processes 0 and 1 differ in {name}" in str(error), error
    else:
        sys.exit(f"{name} was not refused")
# On its own devices, each process may run a study of its own.
own = dict(mesh=jax.sharding.Mesh(jax.local_devices(), "own"), checkpoint=f"{folder}-own{rank}")
result = gm.monte_carlo(**same | own | {"key": jax.random.key(rank)})
assert (gm.load_study(own["checkpoint"]).mse == result.mse).all()
"""


def growth_study(**options):
    with jax.enable_x64(False):
        model, inputs = gm.problems.growth_model(5)
        return gm.monte_carlo(
            gm.UKF(), model, 11, 5, key=jax.random.key(0), inputs=inputs, progress=False, **options
        )


@pytest.mark.study
def test_a_study_killed_on_four_devices_resumes_on_two_processes_that_must_agree(tmp_path):
    command = [sys.executable, "-c", PROGRAM]
    folder = tmp_path / "study"
    assert subprocess.run([*command, "killed", folder], timeout=200).returncode == -signal.SIGKILL
    assert len(gm.load_study(folder).mse) == 4
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    processes = [
        subprocess.Popen([*command, "cluster", folder, address, rank], env=direct) for rank in "01"
    ]
    try:
        assert [process.wait(200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    expected = growth_study().mse
    for found in (gm.load_study(folder).mse, *(np.load(f"{folder}-{rank}.npy") for rank in "01")):
        assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.study
@pytest.mark.parametrize("filter", [lambda: published(3), lambda: gm.BootstrapFilter(9)])
def test_a_saved_state_resumes_bit_for_bit(tmp_path, filter):
    model, ys, inputs = curved_case()
    filter = filter()
    state = filter.predict(model, filter.init(model, key=KEY), 0.1, key=KEY)
    gm.save(tmp_path / "state", state)
    after = [filter.predict(model, s, 0.2, key=KEY) for s in (state, gm.load(tmp_path / "state"))]
    assert jax.tree.all(jax.tree.map(np.array_equal, *after))


def test_saved_mixtures_and_unreadable_files(tmp_path):
    path = tmp_path / "mixture.npz"
    for mixture in (
        gm.RootMixture([1, 2], [0, 1], [1, 1]),
        gm.DiracMixture(np.eye(2), angles=[1]),
        MODEL.prior,
    ):
        gm.save(path, mixture)
        assert jax.tree.all(jax.tree.map(np.array_equal, gm.load(path), mixture))
    with jax.enable_x64(False), pytest.raises(gm.StorageError, match="jax_enable_x64"):
        gm.load(path)
    np.savez(path, header='{"format": "gmjax", "version": 99}')
    with pytest.raises(gm.StorageError, match="version 99.*Upgrade"):
        gm.load(path)
    np.savez(path, header=np.array([{}], object))
    with pytest.raises(gm.StorageError, match="not a gmjax file"):
        gm.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"means": np.zeros((3, 1))}, r"`means` has shape \(3, 1\)"),
        ({"covariances": np.ones((1, 1, 2))}, "`covariances` has shape"),
        ({"means": np.zeros((1, 1), int)}, "`means` has the dtype int"),
        ({"weights": np.array(1.0)}, "`weights` has shape"),
    ],
)
def test_arrays_that_do_not_fit_together_are_refused(tmp_path, changes, message):
    gm.save(path := tmp_path / "mixture.npz", gm.gaussian(0.0, 1.0))
    np.savez(path, **dict(np.load(path)) | changes)
    with pytest.raises(gm.StorageError, match=f"damaged: {message}"):
        gm.load(path)


def test_files_of_format_version_1_still_open(tmp_path):
    """These files were written by the first release. Never write them anew."""
    stored = Path(__file__).parent / "format_1"
    mixture = gm.load(stored / "mixture.npz")
    assert mixture.angles == (1,)
    assert_allclose(mixture.mean(), [2.5, 0.25])
    model, inputs = gm.problems.growth_model(5, np.float32)
    state = gm.load(stored / "state.npz")
    assert state.step == 1
    assert_allclose(state.density.mean(), 8 * np.cos(1.2), rtol=1e-5)
    assert gm.EKF().predict(model, state, inputs[1]).step == 2
    finished = gm.load_study(stored / "study").mse
    resumed = growth_study(checkpoint=shutil.copytree(stored / "study", tmp_path / "study")).mse
    assert len(finished) == 4 and len(resumed) == 11
    assert_array_equal(resumed[:4], finished)


def far_and_near(gain, drift=0.0):
    def move(x, u):
        return jax.numpy.stack([x[0] + drift, gain * x[1]])

    sensor = gm.Additive(lambda x, u: x[0], 1.0)
    prior = gm.gaussian(np.float32([1e5, 0]), np.float32([1, 1]))
    return gm.StateSpaceModel(prior, gm.Additive(move, [1.0, 0.1]), sensor)


@pytest.mark.study
def test_a_large_coordinate_hides_no_change_in_new_folders_or_old(tmp_path):
    study(model=far_and_near(0.5), checkpoint=tmp_path)
    (path,) = tmp_path.iterdir()
    for is_old in (False, True):
        if is_old:
            arrays = dict(np.load(path))
            np.savez(path, **{k: x for k, x in arrays.items() if not k.startswith("probe_")})
        study(model=far_and_near(0.5), checkpoint=tmp_path)
        for changed in (far_and_near(1.02), far_and_near(0.5, drift=0.5)):
            with pytest.raises(gm.StorageError, match="a function"):
                study(model=changed, checkpoint=tmp_path)


@pytest.mark.study
def test_a_changed_likelihood_or_rho_is_noticed(tmp_path):
    def by_likelihood(clip):
        def log_prob(y, x, u):
            return -jax.numpy.minimum(((y - x) ** 2).sum(), clip)

        model = gm.StateSpaceModel(MODEL.prior, MODEL.dynamics, gm.Likelihood(log_prob))
        return study(gm.BootstrapFilter(9), model, truth=MODEL, checkpoint=tmp_path / "likelihood")

    def by_rho(scale):
        filter = gm.AGSF(1, 5, 1, lambda u, mean, covariance: 1 / (1 + scale * covariance[0, 0]))
        return study(filter, checkpoint=tmp_path / "rho")

    for run in (by_likelihood, by_rho):
        assert_array_equal(run(100).mse, run(100).mse)
        with pytest.raises(gm.StorageError, match="a function"):
            run(200)


def test_files_hold_only_the_documented_arrays_and_a_stray_one_is_ignored(tmp_path):
    path = tmp_path / "mixture.npz"
    gm.save(path, MODEL.prior)
    arrays = dict(np.load(path))
    assert set(arrays) == {"header", "weights", "means", "covariances"}
    with zipfile.ZipFile(path, "a") as archive, archive.open("allow_pickle.npy", "w") as file:
        np.save(file, False)
    assert_array_equal(gm.load(path).means, MODEL.prior.means)
