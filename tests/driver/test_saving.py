"""A result that is saved after the fact comes back as it was."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.driver import checkpoint, trees

WALK = mcjax.RandomWalk(lambda p: -jnp.sum(p["a/b"] ** 2) - p["c"][0] ** 2, 1.0)
STARTS = {"a/b": np.zeros((4, 2)), "c": (np.zeros(4),)}


@pytest.fixture(scope="module")
def result():
    return mcjax.run(WALK, STARTS, 0, num_draws=30, thin=2, burn_in=3)


def assert_same(loaded, result):
    for field in dataclasses.fields(mcjax.Result):
        new, old = (getattr(either, field.name) for either in (loaded, result))
        if field.name in ("kernel", "warmup"):
            assert new is None
            continue
        new, old = (trees.named(vars(x) if field.name == "statistics" and x else x) for x in (new, old))
        assert new.keys() == old.keys(), field.name
        for name in old:
            np.testing.assert_array_equal(new[name], old[name], field.name, strict=True)


def test_a_lambdas_result_comes_back_in_pieces_too(result, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_PIECE_BYTES", 1000)
    result = dataclasses.replace(result, interrupted=True, resumed=True)
    result.save(tmp_path / "new" / "fit")
    loaded = mcjax.load(tmp_path / "new" / "fit")
    assert_same(loaded, result)
    assert str(loaded.efficiency()) == str(result.efficiency())
    np.testing.assert_array_equal(np.load(tmp_path / "new/fit/draws.c.0.npy"), result.draws["c"][0].T)


@pytest.mark.parametrize("record", [None, lambda state, info: (info.accepted, jnp.zeros(0))])
def test_streamed_statistics_come_back(record, tmp_path, float32):
    result = mcjax.run(WALK, STARTS, 0, num_draws=30, stream=mcjax.Stream(covariance=True), record=record)
    result.save(tmp_path)
    assert_same(mcjax.load(tmp_path), result)


@pytest.mark.study
def test_one_of_many_traced_fits_is_saved(tmp_path):
    def fit(key):
        return mcjax.sample(lambda x: -(x**2), 0.0, key, method="mala", num_chains=4, num_draws=8, rules=[])

    fits = jax.vmap(fit)(jax.random.split(jax.random.key(0)))
    with pytest.raises(ValueError, match="Pick one"):
        fits.save(tmp_path)
    jax.tree.map(lambda x: x[1], fits).save(tmp_path)
    np.testing.assert_array_equal(mcjax.load(tmp_path).draws, fits.draws[1])


def test_overwriting_is_asked_for_and_spares_other_files_and_mapped_draws(result, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_IN_MEMORY_BYTES", 0)
    result.save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(mcjax.CheckpointError, match="overwrite=True"):
        result.save(tmp_path)
    dataclasses.replace(mcjax.load(tmp_path), info=None).save(tmp_path, overwrite=True)
    assert_same(mcjax.load(tmp_path), dataclasses.replace(result, info=None))
    assert (tmp_path / "notes.txt").exists() and not list(tmp_path.glob("info*"))


def test_a_save_that_was_cut_short_is_not_read_and_can_be_repeated(result, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(checkpoint.Checkpoint, "commit", lambda *_: 1 / 0)
        result.save(tmp_path)
    with pytest.raises(mcjax.CheckpointError, match="holds no draws"):
        mcjax.load(tmp_path)
    result.save(tmp_path)
    assert_same(mcjax.load(tmp_path), result)


def test_runs_and_saved_results_leave_each_other_alone(result, tmp_path):
    result.save(tmp_path / "saved")
    with pytest.raises(mcjax.CheckpointError, match="`call` differs"):
        mcjax.run(WALK, STARTS, 0, num_draws=30, checkpoint=tmp_path / "saved")
    assert_same(mcjax.load(tmp_path / "saved"), result)
    mcjax.run(WALK, STARTS, 0, num_draws=30, checkpoint=tmp_path / "run")
    for path, message in (tmp_path / "run", "belongs to a run"), (tmp_path, "holds files"):
        with pytest.raises(mcjax.CheckpointError, match=message):
            result.save(path, overwrite=True)


def test_bad_input_writes_nothing(result, tmp_path):
    with pytest.raises(TypeError, match="path must be"):
        result.save(None)
    with pytest.raises(ValueError, match="4 chains of 30 draws"):
        dataclasses.replace(result, draws=np.zeros((4, 10))).save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())
