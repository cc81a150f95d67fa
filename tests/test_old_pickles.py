"""Whatever earlier releases pickled opens whole, and draws what new ones draw."""

import dataclasses
import io
import json
import pickle

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.io.model_files import read_model_file
from tests.io.test_model_files import VERSION_1, VERSION_2, assert_same_model
from tests.kernels.compiling import quick_jit

VERSION_3 = VERSION_2.with_name("version_3")
KINDS = ["plain", "profile", "marks", "rounded", "inhibited", "places", "auto"]


def as_they_were_built():
    """What objects.pickle holds."""
    histogram = jh.Histogram([0.0, 1.0, 3.0], [2.0, 1.0])
    kernels = [
        jh.Exponential([[1.5, 2.5], [3.5, 4.5]]),
        jh.ExponentialMixture([0.75, 0.25], [8.0, 0.5]),
        jh.Gamma(0.5, 3.0),
        jh.PowerLaw(2.5, 0.25),
        jh.PowerLaw(2.5, 0.25, [[10.0, np.inf], [np.inf, 20.0]]),
        histogram,
    ]
    mixture = jh.Mixture([1, 2, 3, 4, 5, 6], kernels)
    baseline, branching = [1.0, 0.5], [[0.25, 0.5], [0.0, 0.125]]
    return {
        "kernels": [*kernels, mixture],
        "tilted histogram": histogram.tilt(0.5),
        "named": jh.Hawkes(baseline, branching, kernels[0], ["buy", "sell"]),
        "mixed": jh.Hawkes(baseline, branching, mixture),
        "starts": [jh.Ancestral(), jh.Empty(2.0), jh.History([9.5, 9.75], [0, 1], now=10.0)],
        "tilted": [jh.Tilted([0.125, 0.25]), jh.Tilted()],
    }


@pytest.fixture
def old():
    return pickle.loads((VERSION_1 / "objects.pickle").read_bytes())


def test_models_and_kernels_open_whole(old):
    new = as_they_were_built()
    assert_same_model(
        [old[name] for name in ("kernels", "named", "mixed")], [new["kernels"], new["named"], new["mixed"]]
    )
    assert jax.tree.all(jax.tree.map(np.allclose, old["tilted histogram"], new["tilted histogram"]))
    model = old["named"]
    assert (model.marks, model.profile, model.unit, old["kernels"][3].taper) == (None, None, None, np.inf)
    assert repr(model) == repr(new["named"])
    assert_same_model(dataclasses.replace(model, unit="day"), dataclasses.replace(new["named"], unit="day"))


def test_starts_open_whole(old):
    new = as_they_were_built()
    for group in ("starts", "tilted"):
        assert list(map(repr, old[group])) == list(map(repr, new[group]))


@pytest.mark.thorough
def test_kernels_draw_the_delays_of_new_ones(old):
    draw = quick_jit(lambda kernels: [kernel.sample(jax.random.key(0)) for kernel in kernels])
    assert_same_model(draw(old["kernels"]), draw(as_they_were_built()["kernels"]))


@pytest.mark.parametrize("group", ["starts", "tilted"])
@pytest.mark.thorough
def test_models_and_starts_draw_the_paths_of_new_ones(old, group):
    new = as_they_were_built()
    for old_start, new_start in zip(old[group], new[group], strict=True):
        events = jh.simulate(jax.random.key(0), old["named"], 2.0, 50, start=old_start)
        expected = jh.simulate(jax.random.key(0), new["named"], 2.0, 50, start=new_start)
        assert len(events.times) > 100 and events.names == expected.names
        np.testing.assert_equal(events.to_dict(), expected.to_dict())


def as_the_second_release_built_them():
    """What version_2/objects.pickle holds, but for the events and the fit."""
    baseline, branching = [1.0, 0.5], [[0.25, 0.5], [0.0, 0.125]]
    laws = [
        jh.GutenbergRichter([2.25, 1.5], [1.0, 2.0], 2.5, [np.inf, 8.5]),
        jh.ParetoMarks(2.5, [1.0, 0.5]),
        jh.GammaMarks([0.5, 2.0], 3.0, 0.25),
        jh.EmpiricalMarks([100.0, 500.0], [[0.0, 3.0], [1.0, 2.0]], [3.0, 1.0]),
    ]
    profiles = [jh.Periodic([0.0, 8.0, 24.0], [[2.0, 0.0], [1.0, 0.5]]), jh.Piecewise([-1.0, 4.0], [5.0, 1.0])]
    kernels = [
        jh.Exponential(2.0),
        jh.ExponentialMixture([2, -1], [1, 2]),
        jh.PowerLaw(0.9, 0.25, 8.0),
        jh.Gamma(2, 1),
    ]
    return {
        "models": [
            jh.Hawkes(baseline, branching, kernel, ["buy", "sell"], marks=law, profile=profile, unit=unit)
            for kernel, law, profile, unit in zip(
                kernels, laws, profiles * 2, ["day", 0.5, None, "s"], strict=True
            )
        ],
        "starts": [
            jh.Ancestral(),
            jh.Empty(2.0),
            jh.History([9.5, 9.75], ["sell", "buy"], now=10.0, marks=[3.0, 4.5]),
        ],
    }


@pytest.fixture
def second():
    return pickle.loads((VERSION_2 / "objects.pickle").read_bytes())


def test_models_and_starts_of_the_second_release_open_whole(second, tmp_path):
    new = as_the_second_release_built_them()
    for group in new:
        assert_same_model(second[group], new[group])
        assert list(map(repr, second[group])) == list(map(repr, new[group]))
    for model in second["models"]:
        jh.save_model(dataclasses.replace(model), tmp_path / "model.json")
        assert_same_model(jh.load_model(tmp_path / "model.json"), model)


def test_events_of_the_second_release_open_whole(second):
    file = VERSION_2 / "events.npz"
    for events in (second["events"], jh.Events.load(file), jh.load_events(file), second["events"][:1]):
        assert (events.times.tolist(), events.marks.tolist()) == ([0.25, 0.75, 2.5], [3.0, 4.5, 2.75])
        assert [events.names[k] for k in events.types] == ["sell", "buy", "sell"]
        assert (events.origin, events.unit, events.horizon) == (np.datetime64("2024-03-04"), "day", 4.0)
        assert (events.ends.tolist(), events.places, events.resolution) == ([4.0], None, None)


def test_a_fit_of_the_second_release_opens_whole(second, tmp_path):
    fit = second["fit"]
    for label, estimate, error in fit.rows():
        assert [label, f"{estimate:.5g}", f"{error:.2g}"] in map(str.split, second["fit as printed"].splitlines())
    assert f"log-likelihood {fit.log_likelihood:.3f}" in str(fit) and fit.n_events == 65
    np.testing.assert_allclose(fit.residuals, second["residuals of the fit"], rtol=1e-9)
    jh.save_model(fit, tmp_path / "fit.json")
    np.testing.assert_allclose(jh.load_model(tmp_path / "fit.json").branching, fit.model.branching, rtol=1e-6)


@pytest.mark.thorough
def test_a_marked_history_of_the_second_release_draws_the_paths_of_a_new_one(second):
    drawn = [
        jh.simulate(jax.random.key(0), objects["models"][0], 2.0, 50, start=objects["starts"][2]).to_dict()
        for objects in (second, as_the_second_release_built_them())
    ]
    np.testing.assert_equal(*drawn)


def third(name):
    return pickle.loads((VERSION_3 / f"{name}.pickle").read_bytes())


def private_names_in(stored):
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.update([name] if module.startswith("jaxhawkes") else [])
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(stored))).load()
    return named - set(jh.__all__)


@pytest.mark.parametrize("folder", [VERSION_1, VERSION_2, VERSION_3], ids=lambda folder: folder.name)
def test_draws_and_tunings_open_whole(folder):
    stored = pickle.loads((folder / "draws.pickle").read_bytes())
    assert {"path", "counts", "tuning", "cluster", "surviving", "one path"} <= stored.keys()
    for result, fields in stored.values():
        assert len(fields) >= 2 and repr(result)
        for name in fields.keys() - {"status"}:
            np.testing.assert_array_equal(getattr(result, name), fields[name])
    assert stored["path"][0].status.message and private_names_in(stored) == set()


@pytest.mark.parametrize("kind", KINDS)
def test_results_of_the_third_release_open_whole(kind):
    stored = third(kind)
    for found in (stored, pickle.loads(pickle.dumps(stored))):
        fit, values = found["fit"], found["values"]
        np.testing.assert_equal([row[1:] for row in fit.rows()], [row[1:] for row in values["rows"]])
        assert f"{values['log_likelihood']:.3f}" in fit.summary()
        assert [row.aic < 1e3 for row in fit.compared] == [True] * len(fit.compared) * (kind == "auto")
        errors = np.nan_to_num([error for _, _, error in values["rows"]])
        np.testing.assert_allclose(np.sqrt(np.diagonal(fit.covariance)), errors, rtol=1e-6)
        assert found["check"].verdict == values["verdict"] and str(found["check"])
        np.testing.assert_array_equal(found["forecast"].counts(), values["counts"])
        for name in ("forecast", "backtest"):
            table = found[name].to_dict()
            np.testing.assert_equal({column: table[column] for column in values[name]}, values[name])
            assert str(found[name])


@pytest.mark.parametrize("kind", KINDS)
def test_new_pickles_name_only_public_classes(kind):
    assert private_names_in(third(kind)) == set()


@pytest.mark.parametrize("kind", ["plain", *(pytest.param(k, marks=pytest.mark.thorough) for k in KINDS[1:])])
def test_results_of_the_third_release_work(kind):
    stored = third(kind)
    fit, events, counts = stored["fit"], stored["events"], stored["values"]["counts"].sum(1)
    np.testing.assert_allclose(fit.residuals, stored["values"]["residuals"], rtol=1e-6)
    ahead = jh.forecast(jax.random.key(3), fit, events, 3.0, 400)
    assert abs(ahead.counts().sum(1).mean() - counts.mean()) < 5 * counts.std() / len(counts) ** 0.5
    np.testing.assert_array_equal(stored["forecast"].events.counts().sum(1), counts)


@pytest.mark.parametrize("name", ["profile.toml", "inhibited.toml", "places.json"])
def test_model_files_of_the_third_release_open_whole(name):
    file, fit = read_model_file(VERSION_3 / name), third(name.partition(".")[0])["fit"]
    assert jax.tree.structure(file.model) == jax.tree.structure(fit.model)
    for read, fitted in zip(*map(jax.tree.leaves, (file.model, fit.model)), strict=True):
        np.testing.assert_allclose(read, fitted, rtol=1e-6)
    np.testing.assert_allclose(file.covariance.matrix, fit.compact_covariance.matrix)


def test_a_stored_region_keeps_its_straight_edges(tmp_path):
    corners = jh.project([(6, 35), (19, 35), (19, 48), (6, 48)], (13, 42)).tolist()
    table = json.loads((VERSION_3 / "places.json").read_text())
    table["space"] |= {"region": corners, "background": "uniform"}
    (file := tmp_path / "model.json").write_text(json.dumps(table | {"covariance": None}))
    np.testing.assert_allclose(jh.load_model(file).space.region, corners, rtol=1e-6)


def test_events_models_and_starts_of_the_third_release_open_whole():
    placed, counted = (jh.load_events(VERSION_3 / name) for name in ("places.npz", "counts.npz"))
    np.testing.assert_equal(placed.to_dict(), third("places")["events"].to_dict())
    assert (counted.times.tolist(), counted.ends.tolist(), counted.resolution) == ([0, 1, 1, 1], [3, 2], 1)
    assert [counted.clock.in_words(0, path)[5:] for path in (0, 1)] == [
        "03-04T00:00:00+09:00",
        "03-06T00:00:00+09:00",
    ]
    stored = third("objects")
    assert [jh.spectral_radius(model) for model in stored["models"][3:]] == [0.5, 0.5]
    assert all(map(repr, [*stored["models"], *stored["starts"]])) and private_names_in(stored) == set()
