"""`Sparse` as input, in files and in the command; and what refuses it."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jaxhawkes as jh
from jaxhawkes.cli import main

MATRIX = np.float32([[0, 0.5, 0.125], [0, 0, 0], [0.25, 0, 0.25]])
KEY, TIMES, TYPES = jax.random.key(0), np.array([0.1, 0.5, 0.7]), np.array([0, 1, 2])


def hawkes(matrix=MATRIX, decay=2.0, **parts):
    return jh.Hawkes(1.0, jh.Sparse(matrix), jh.Exponential(decay), **parts)


def chain(d, weight=0.5):
    return scipy.sparse.eye(d, k=1) * weight


@pytest.mark.parametrize(
    "form",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.csc_array,
        scipy.sparse.dok_array,
        lambda x: scipy.sparse.coo_array(([0.25, 0.25, 0.125, 0.25, 0.25], ([2, 0, 0, 2, 0], [2, 1, 2, 0, 1]))),
        lambda x: BCOO.fromdense(x, nse=7),
        lambda x: BCSR.from_scipy_sparse(scipy.sparse.csr_array(x)),
        np.ndarray.tolist,
    ],
)
def test_every_form_gives_the_same_links_and_repeated_entries_add_up(form):
    links = jh.Sparse(form(MATRIX))
    assert jax.tree.structure(links) == jax.tree.structure(jh.Sparse(MATRIX))
    assert [leaf.tolist() for leaf in jax.tree.leaves(links)] == [[0.5, 0.125, 0.25, 0.25]]
    np.testing.assert_array_equal(links.to_dense(), MATRIX)


def test_weights_may_be_traced_and_positions_may_not():
    indices = jnp.array([[1, 0], [0, 1], [1, 0]])
    dense = jax.jit(lambda data: jh.Sparse(BCOO((data, indices), shape=(2, 2))).to_dense())(jnp.arange(1.0, 4))
    assert dense.tolist() == [[0, 2], [4, 0]]
    with pytest.raises(jh.HawkesError, match="with_weights"):
        jax.jit(jh.Sparse)(BCOO.fromdense(MATRIX))


def test_a_bare_matrix_is_dense_unless_that_could_not_be_sampled():
    assert jh.Hawkes(1.0, chain(3), jh.Exponential(1.0)).branching.shape == (3, 3)
    assert jh.Hawkes(1.0, chain(100_000), jh.Exponential(1.0)).is_sparse


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hawkes(scipy.sparse.eye(3, 4)), r"shape \(3, 4\); it must be square"),
        (lambda: hawkes(np.zeros((0, 0))), "must be square"),
        (lambda: hawkes(pd.DataFrame(MATRIX, list("abc"), list("cba"))), "matrix has labels"),
        (lambda: hawkes(chain(100_000, -0.5)), r"branching\[0, 1\] is -0.5"),
        (lambda: hawkes(np.where(MATRIX == 0.125, np.nan, MATRIX)), r"branching\[0, 2\] is nan"),
        (lambda: hawkes(chain(3, 1j)), "real number"),
        (lambda: hawkes(chain(2**21 + 1)), "at most 2,097,152"),
        (lambda: hawkes(decay=np.ones((3, 3))), r"both source and target.*to_dense\(\)"),
        (lambda: hawkes(decay=[[1], [1], [-1]]), r"decay\[2, 0\] is -1"),
        (lambda: hawkes(decay=[1, -1, 1]), r"decay\[0, 1\] is -1"),
        (lambda: jh.Exponential(chain(100_000)), "too large to fill"),
        (lambda: jh.Inhibition(jh.Sparse(MATRIX)), r"weights must be dense.*to_dense\(\)"),
        (lambda: jh.Hawkes(1, jax.tree.map(lambda x: x[1:], jh.Sparse(MATRIX)), jh.Exponential(1)), "links need"),
        (lambda: jh.Hawkes([1, 1], jh.Sparse(MATRIX), jh.Exponential(1)), r"branching has shape \(3, 3\)"),
        (lambda: jh.Sparse.from_links([0, 3], [1, 1], 0.5, 3), r"sources\[1\] is 3"),
        (lambda: jh.Sparse.from_links([0, 1], [1], 0.5, 3), "one number for each link"),
        (lambda: jh.Sparse(chain(100_000)).to_dense(), "100,000 types"),
        (lambda: jh.simulate(KEY, hawkes(3 * MATRIX + np.eye(3)), 1.0), "spectral radius 2.0"),
        (lambda: jh.stationary_rates(hawkes(chain(2000, 2.0))), "radius 0, but along its chains"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(jh.HawkesError, match=message):
        make()


def test_a_kernel_may_be_invalid_for_a_type_without_links():
    assert hawkes(decay=[[1], [np.nan], [1]]).is_sparse


def events():
    return jh.as_events(TIMES, TYPES, end=1.0)


@pytest.mark.parametrize(
    "use",
    [
        lambda model: jh.log_likelihood(model, TIMES, TYPES, 1.0),
        lambda model: jh.intensity(model, TIMES, TYPES, 1.0),
        lambda model: jh.compensator(model, TIMES, TYPES, 1.0),
        lambda model: jh.residuals(model, TIMES, TYPES),
        lambda model: jh.fit(events(), model),
        lambda model: jh.check(model, events()),
        lambda model: jh.count_covariance(model, 1.0),
        lambda model: jh.simulate(KEY, model, 1.0, start=jh.Tilted()),
        lambda model: jh.sample_cluster(KEY, model, 0),
        lambda model: jh.sample_surviving_clusters(KEY, model),
        lambda model: jh.initial_state(KEY, model),
        lambda model: jh.expectation(jnp.sum, KEY, model, 1.0, 10),
        lambda model: jh.simulate_queue(KEY, model, jh.Exponential(9.0), 10),
        lambda model: jh.tilt(model, 0.1),
        jh.tune,
        jh.unconstrain,
        lambda model: hawkes(inhibition=jh.Inhibition(MATRIX)),
        lambda model: hawkes(space=jh.Space([[0, 0], [1, 0], [1, 1]], jh.GaussianSpread(0.1))),
    ],
)
def test_what_needs_a_dense_model_names_the_way_out(use):
    with pytest.raises(jh.HawkesError, match=r"^Cannot combine a Sparse branching with .*to_dense\(\)"):
        use(hawkes())


@pytest.mark.parametrize("suffix", ["json", "toml"])
@pytest.mark.parametrize("matrix", [MATRIX, 0 * MATRIX, chain(20_000, 0.1)], ids=["small", "no links", "large"])
def test_a_file_and_a_pickle_hold_only_the_links(tmp_path, matrix, suffix):
    model = hawkes(matrix, marks=jh.GutenbergRichter(2.3, 0.8))
    jh.save_model(model, file := tmp_path / f"model.{suffix}")
    pickled = pickle.dumps(model)
    assert max(file.stat().st_size, len(pickled)) < 2000 + 30 * model.n_types
    assert b"Pattern" not in pickled
    for again in (jh.load_model(file), pickle.loads(pickled)):
        jax.tree.map(np.testing.assert_array_equal, again, model)


def test_a_large_dense_model_with_few_links_is_written_as_links_and_stays_dense(tmp_path):
    model = hawkes(chain(1500)).to_dense()
    jh.save_model(model, file := tmp_path / "model.toml")
    assert file.stat().st_size < 50_000 and file.read_text().startswith("version = 4")
    np.testing.assert_array_equal(jh.load_model(file).branching, model.branching)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"targets": [1, 2]}, r"in branching, targets\[1\] is 2"),
        ({"sources": [0, 0.5]}, r"sources\[1\] is 0.5"),
        ({"weights": [1]}, "one number for each link"),
        ({"n_types": 1e12}, "at most"),
        ({"rows": [0]}, "unknown key 'rows'"),
        ({"layout": "csr"}, "branching.layout"),
    ],
)
def test_bad_links_in_a_file(tmp_path, change, message):
    links = {"n_types": 2, "sources": [0, 1], "targets": [1, 1], "weights": [0.5, 0.5]} | change
    content = {"baseline": 1, "branching": links, "kernel": {"family": "exponential", "decay": 1}}
    (file := tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(jh.HawkesError, match=message):
        jh.load_model(file)


@pytest.mark.thorough
def test_the_command_lists_the_busiest_types_and_its_events_load_again(tmp_path, capsys):
    d, file = 100_000, str(tmp_path / "model.json")
    baseline = np.where(np.arange(d) == 77_777, 4.0, 0.01)
    jh.save_model(jh.Hawkes(baseline, jh.Sparse(chain(d)), jh.Exponential(1.0), [f"u{k}" for k in range(d)]), file)
    assert not main(["describe", file, "--horizon", "100"])
    assert len(text := capsys.readouterr().out) < 4000 and "Spectral radius 0: stable" in text and "u77778" in text
    assert not main(["sample", file, "--horizon", "2", "--paths", "50", "--plot", str(tmp_path / "paths.png")])
    assert "paths.png" in capsys.readouterr().out
    for out in (str(tmp_path / "events.npz"), str(tmp_path / "events.csv")):
        assert not main(["sample", file, "--horizon", "2", "--paths", "50", "--out", out])
        rows = {line.split()[0]: line.split() for line in capsys.readouterr().out.splitlines() if line}
        read = jh.load_events(out)
        assert rows["77777"][2] == f"{(read.types == 77_777).sum():,}" and rows["77777"][-1].startswith("4.01")
        assert rows["all"][1] == f"{len(read.times):,}" and "99,990" in rows
