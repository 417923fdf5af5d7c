import errno
import itertools
import json
import os
import shutil
import signal
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.core.pytree import named_leaves
from mcjax.driver import checkpoint
from mcjax.driver.chains import Chains
from tests.driver.children import STARTS, log_gamma, long_run
from tests.driver.tools import child, output

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint-v1"


def assert_identical(first, second):
    for name in ("draws", "info", "state", "counts"):
        for a, b in zip(*(jax.tree.leaves(getattr(result, name)) for result in (first, second)), strict=True):
            np.testing.assert_array_equal(a, b, strict=True)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.fixture
def saved(tmp_path):
    long_run(tmp_path / "run", 50)
    return tmp_path / "run"


def test_a_finished_run_is_returned_extended_and_loaded(saved):
    before = contents(saved)
    assert_identical(long_run(saved, 50), long_run(None, 50))
    assert contents(saved) == before
    assert_identical(long_run(saved, 300), long_run(None, 300))
    assert_identical(mcjax.load(saved), long_run(None, 300))
    np.testing.assert_array_equal(np.load(saved / "draws.npy").swapaxes(0, 1), long_run(None, 300).draws)


def committed_draws(path):
    try:
        return json.loads((path / "manifest.json").read_text())["draws"]["num_draws"]
    except (FileNotFoundError, TypeError):
        return 0


@pytest.mark.study
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_kills_and_ctrl_c_at_random_moments_lose_nothing(tmp_path):
    path, rng, expected = tmp_path / "run", np.random.default_rng(0), long_run(None, 100_000)
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for sent in (signal.SIGKILL, signal.SIGKILL, signal.SIGKILL, signal.SIGINT):
        before, process, deadline = (
            committed_draws(path),
            child("resume", path, **cache),
            time.monotonic() + 600,
        )
        try:
            while committed_draws(path) == before and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.1))
            process.send_signal(sent)
            printed = output(process) if sent == signal.SIGINT else process.communicate()
        finally:
            process.kill()
        partial = mcjax.load(path)
        assert partial.interrupted
        assert partial.num_draws > before
        np.testing.assert_array_equal(partial.draws, expected.draws[:, : partial.num_draws])
    assert int(printed) == partial.num_draws
    assert_identical(long_run(path, 100_000), expected)


@pytest.mark.study
def test_a_write_that_fails_at_any_point_loses_nothing(tmp_path, monkeypatch):
    expected, write = long_run(None, 40), checkpoint._write
    for failing in range(100):
        calls = itertools.count()

        def half_write(path, data, offset=0, *, truncate=True, calls=calls, failing=failing):
            if next(calls) != failing:
                return write(path, data, offset, truncate=truncate)
            if truncate or offset:  # a header rewritten in place needs no new space
                write(path, bytes(data)[: len(data) // 2], offset, truncate=truncate)
            raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(checkpoint, "_write", half_write)
        try:
            long_run(tmp_path / str(failing), 40)
            break
        except OSError as error:
            assert "Could not write checkpoint" in str(error)
        assert_identical(long_run(tmp_path / str(failing), 40), expected)
        np.testing.assert_array_equal(
            np.load(tmp_path / str(failing) / "draws.npy").swapaxes(0, 1), expected.draws
        )
    assert 20 < failing < 99


def interrupt_after(monkeypatch, num_calls):
    calls, ahead = itertools.count(), Chains.ahead

    def interrupted(*arguments):
        if next(calls) == num_calls:
            raise KeyboardInterrupt
        return ahead(*arguments)

    monkeypatch.setattr(Chains, "ahead", interrupted)


def test_ctrl_c_without_a_checkpoint_returns_the_draws_so_far(monkeypatch):
    expected = long_run()
    interrupt_after(monkeypatch, 2)
    with pytest.warns(mcjax.SamplingWarning, match="Interrupted"):
        result = long_run()
    assert result.interrupted
    assert 0 < result.num_draws < expected.num_draws
    np.testing.assert_array_equal(result.draws, expected.draws[:, : result.num_draws])


def test_streaming_and_uneven_loops_resume_exactly(tmp_path):
    kernel = mcjax.Slice(log_gamma, 1.0)

    def run(path, num_draws):
        return mcjax.run(kernel, STARTS, 0, num_draws=num_draws, stream=mcjax.Stream(), checkpoint=path)

    run(tmp_path, 30)
    for result in (run(tmp_path, 70), mcjax.load(tmp_path)):
        np.testing.assert_array_equal(
            result.statistics.standard_error, run(None, 70).statistics.standard_error
        )


@pytest.mark.filterwarnings("ignore::mcjax.SamplingWarning")
def test_sample_resumes_from_warm_up_and_from_sampling(tmp_path, monkeypatch):
    def sample(path, num_draws=200, key=0):
        return mcjax.sample(log_gamma, np.zeros(2), key, num_draws=num_draws, checkpoint=path)

    expected = sample(None)
    monkeypatch.setattr("mcjax.driver.journal._SAVE_SECONDS", 0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(patch, 30)
        sample(tmp_path)
    with pytest.raises(mcjax.CheckpointError, match="no draws yet"):
        mcjax.load(tmp_path)
    sample(tmp_path, 50)
    assert_identical(sample(tmp_path), expected)
    assert_identical(mcjax.load(tmp_path), expected)
    with pytest.raises(mcjax.CheckpointError, match="`key` differs"):
        sample(tmp_path, key=1)


def test_large_draws_are_memory_mapped(saved, monkeypatch):
    monkeypatch.setattr(checkpoint, "_IN_MEMORY_BYTES", 0)
    monkeypatch.setattr("mcjax.driver.budget.memory_bytes", lambda: 100)
    result = long_run(saved, 90)
    assert isinstance(result.draws, np.memmap)
    assert result.summary()["mean"] == pytest.approx(result.draws.mean((0, 1)))


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 5}, "`key` differs"),
        ({"thin": 2}, "`thin` differs"),
        ({"burn_in": 0}, "`burn_in` differs"),
        ({"positions": STARTS + 1}, "`positions` differs"),
        (
            {"kernel": mcjax.RandomWalk(log_gamma, 1.1)},
            r"`kernel` differs \(kernel.scale was 1.0 then, 1.1 now",
        ),
        ({"kernel": mcjax.RandomWalk(lambda x: 1.001 * log_gamma(x), 1.0)}, "log density"),
        ({"stream": mcjax.Stream()}, "different run"),
        ({"record": lambda state, info: -state.position}, "record"),
        ({"num_draws": 49}, "already holds 50"),
    ],
)
def test_another_run_is_refused(saved, change, message):
    before = contents(saved)
    call = {
        "kernel": mcjax.RandomWalk(log_gamma, 1.0),
        "positions": STARTS,
        "key": 4,
        "burn_in": 5,
        "thin": 3,
    }
    with pytest.raises(mcjax.CheckpointError, match=message) as refusal:
        mcjax.run(**call | change, checkpoint=saved)
    assert "delet" not in str(refusal.value)
    assert contents(saved) == before


@pytest.mark.study
def test_a_small_change_beside_a_stiff_coordinate_is_seen(tmp_path, float32):
    def run(width):
        kernel = mcjax.MALA(lambda x: -((x[0] / 3e-3) ** 2) - (x[1] / width) ** 2, 1e-6)
        return mcjax.run(kernel, STARTS, 0, num_draws=5, checkpoint=tmp_path)

    run(1.0)
    with pytest.raises(mcjax.CheckpointError, match="log density"):
        run(10.0)


def test_a_run_under_way_can_be_loaded(saved, monkeypatch):
    verify = checkpoint.Checkpoint._verify

    def commit_meanwhile(*arguments):
        monkeypatch.undo()
        long_run(saved, 80)
        verify(*arguments)

    monkeypatch.setattr(checkpoint.Checkpoint, "_verify", commit_meanwhile)
    assert_identical(mcjax.load(saved), long_run(None, 50))


def test_a_full_disk_is_foreseen_and_claims_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=10_000))
    with pytest.raises(OSError, match="thin="):
        long_run(tmp_path)
    assert (
        mcjax.run(mcjax.RandomWalk(log_gamma, 1.0), STARTS, 4, num_draws=5, thin=9, checkpoint=tmp_path).thin
        == 9
    )


def flip(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def test_any_damage_is_refused_and_left_alone(saved):
    for name, data in contents(saved).items():
        for damaged in (None, b"", data[: len(data) // 2], flip(data, 20), flip(data, len(data) - 9)):
            (saved / name).unlink() if damaged is None else (saved / name).write_bytes(damaged)
            before = contents(saved)
            for read in (mcjax.load, long_run):
                with pytest.raises(mcjax.CheckpointError, match=f"{saved}.*(corrupt|not an mcjax)"):
                    read(saved)
            assert contents(saved) == before
            (saved / name).write_bytes(data)


def test_newer_foreign_and_busy_paths_are_refused(saved):
    with checkpoint.Checkpoint(saved).locked(), pytest.raises(mcjax.CheckpointError, match="in use"):
        long_run(saved)
    manifest = saved / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 2}))
    for path, message in [
        (saved, "version 2, newer"),
        (manifest, "is a file"),
        (saved.parent, "no checkpoint"),
    ]:
        with pytest.raises(mcjax.CheckpointError, match=message):
            long_run(path)
    with pytest.raises(FileNotFoundError):
        mcjax.load(saved / "absent")


def fixture_run(path, num_draws):
    """The call that wrote the version-1 fixture, with num_draws=10."""
    kernel = mcjax.MALA(lambda x: log_gamma(x["a"]) - jnp.square(x["b"]), 0.2)
    return mcjax.run(
        kernel, {"a": STARTS[:3], "b": STARTS[:3, 0]}, 7, num_draws=num_draws, thin=2, checkpoint=path
    )


def test_version_1_opens_whole_and_resumes(tmp_path):
    stored, fresh = mcjax.load(FIXTURE), fixture_run(None, 15)
    resumed = fixture_run(shutil.copytree(FIXTURE, tmp_path / "copy"), 15)
    assert (stored.num_chains, stored.num_draws, stored.num_steps, stored.interrupted) == (3, 10, 20, False)
    np.testing.assert_array_equal(stored.info.accepted, fresh.info.accepted[:, :10])
    for name in ("a", "b"):
        np.testing.assert_array_equal(stored.state.position[name], stored.draws[name][:, -1])
        np.testing.assert_array_equal(resumed.draws[name][:, :10], stored.draws[name])
        np.testing.assert_allclose(resumed.draws[name], fresh.draws[name], atol=1e-9)


def test_an_entry_called_value_keeps_its_name_and_resumes_from_the_releases_file(tmp_path, monkeypatch):
    def run(path, num_draws):
        walk = mcjax.RandomWalk(lambda p: log_gamma(p["a"]["value"]), 1.0)
        return mcjax.run(walk, {"a": {"value": STARTS[:, 0]}}, 0, num_draws=num_draws, checkpoint=path)

    def without_value(tree):
        return {name.removesuffix(".value"): leaf for name, leaf in named_leaves(tree).items()}

    def as_released(tree, numbers=None, describe=checkpoint.trees.describe):
        found = describe(tree, numbers)
        return {k: v for k, v in found.items() if k != "box"} if isinstance(found, dict) else found

    with monkeypatch.context() as release:  # It took any lone `value` for Flax's, and left it out of names.
        release.setattr(checkpoint.trees, "describe", as_released)
        release.setattr(checkpoint, "named_leaves", without_value)
        run(tmp_path, 20)
    assert list(mcjax.load(tmp_path).summary().names) == ["a"]
    resumed = run(tmp_path, 40)
    assert resumed.resumed
    assert_identical(resumed, run(None, 40))
    assert list(resumed.summary().names) == list(mcjax.load(tmp_path).summary().names) == ["a.value"]
    np.testing.assert_array_equal(np.load(tmp_path / "draws.a.npy").T, resumed.draws["a"]["value"])
