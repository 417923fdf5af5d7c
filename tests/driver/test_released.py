"""Checkpoints that the first release wrote open whole, resume, and still refuse another run."""

import pickle
import zipfile

import jax
import numpy as np
import pytest

import mcjax
from tests.fixtures.released import ARCHIVE, CALLS, MEANS, NUM_DRAWS, by_name

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.SamplingWarning")  # the runs are short


@pytest.fixture
def folders(name, tmp_path, request):
    if name.endswith("32"):
        request.getfixturevalue("float32")
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(tmp_path, [entry for entry in archive.namelist() if entry.startswith(name)])
    return tmp_path / name


def entries(result):
    parts = {part: getattr(result, part) for part in ("draws", "info", "state", "counts")}
    objects = {part: getattr(result, part) for part in ("statistics", "kernel")}
    return by_name(parts | {part: value and vars(value) for part, value in objects.items()})


def returned_then(folders, *parts):
    with np.load(folders / "result.npz") as arrays:
        return {name: array for name, array in arrays.items() if name.startswith(parts)}


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("name", CALLS)
def test_it_opens_whole(name, folders):
    found = entries(mcjax.load(folders / "extended"))
    for entry, array in returned_then(folders, "draws", "info", "state", "counts", "statistics").items():
        np.testing.assert_array_equal(found[entry], array, entry, strict=True)
    stopped = mcjax.load(folders / "sampling")
    assert (stopped.num_draws, stopped.interrupted) == (3, True)


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", CALLS)
def test_it_resumes_from_every_stage(name, folders):
    call, before = CALLS[name], contents(folders / "extended")
    found = entries(call(folders / "extended", NUM_DRAWS))
    for entry, array in returned_then(folders, "draws", "info", "state", "counts", "kernel").items():
        np.testing.assert_array_equal(found[entry], array, entry)
    for stage in ("warming", "sampling", "extended")[name.startswith("run") :]:
        with pytest.raises(mcjax.CheckpointError, match="different run"):
            call(folders / stage, NUM_DRAWS, width=1.1)
    assert contents(folders / "extended") == before

    for stage, num_kept in [("warming", 0), ("sampling", 3), ("extended", NUM_DRAWS)][
        name.startswith("run") :
    ]:
        result = call(folders / stage, 500)
        assert (result.num_draws, result.resumed, result.interrupted) == (500, True, False)
        found, loaded = entries(result), entries(mcjax.load(folders / stage))
        for entry, array in returned_then(folders, "draws", "info").items():
            np.testing.assert_array_equal(found[entry][:, :num_kept], array[:, :num_kept], entry)
        for entry in loaded:
            np.testing.assert_array_equal(loaded[entry], found[entry], entry)
        assert all(leaf.shape[1] == 500 for leaf in jax.tree.leaves((result.draws, result.info)))
        for entry, mean in MEANS.items() if name.startswith("sample") else ():
            draws = result.draws[entry]
            assert np.all(np.abs(draws.mean((0, 1)) - mean) < 5 * mcjax.diagnostics.mcse_mean(draws)), entry


def test_a_long_seed_resumes_with_the_words_that_the_release_made_of_it(tmp_path, float32):
    """Without x64, JAX drops a seed's high bits, and the release kept them."""

    def run(key, num_draws):
        return mcjax.run(
            mcjax.RandomWalk(lambda x: -x * x, 1.0), [0.0], key, num_draws=num_draws, checkpoint=tmp_path
        )

    run(np.array([5, 7], np.uint32), 2)
    assert run(5 * 2**32 + 7, 4).resumed
    with pytest.raises(mcjax.CheckpointError, match="`key` differs"):
        run(6 * 2**32 + 7, 5)


def test_pickled_results_open_and_their_kernels_run():
    with zipfile.ZipFile(ARCHIVE) as archive:
        results = pickle.loads(archive.read("results.pickle"))
    for result in results.values():
        assert result.summary()["mean"] == pytest.approx(result.draws.mean())
        assert result.to_arviz().sample_stats["acceptance_rate"].shape == (4, 5)
    more = mcjax.run(results["hmc"].kernel, results["hmc"].state.position, 0, num_draws=1).state
    np.testing.assert_allclose(more.logdensity, more.position - np.exp(more.position))
