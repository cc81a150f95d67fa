"""What version 3 of the model file adds."""

import dataclasses
import json
import types

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.core.covariance import Covariance
from jaxhawkes.inference.matching import match
from jaxhawkes.io import documents
from jaxhawkes.io.model_files import read_model_file
from jaxhawkes.space import GaussianSpread, Grid, PowerLawSpread, Smoothed, Space
from tests.io.test_model_files import TOML, assert_same_model, clean_model, every_kernel, every_profile

WEIGHTS = [[0.5, 0.0], [0.25, 1.0]]
TRIANGLE = [[0, 0], [4, 0], [0, 3]]
SPACE = f'region = {TRIANGLE}, spread = {{family = "gaussian", sigma = 0.5}}'


@pytest.fixture(params=[".json", ".toml"])
def file(request, tmp_path):
    return tmp_path / f"model{request.param}"


def version_of(file):
    return dict(documents.parse(file.read_bytes(), file.suffix)[0])["version"]


def fitted():
    """A stand-in for a `Fit`: one of its parameters is fixed, and one is undetermined."""
    model = dataclasses.replace(clean_model(), kernel=jh.Mixture([1, 2], every_kernel()[1:3]))
    size = sum(leaf.size for leaf in jax.tree.leaves(model))
    factor = np.random.default_rng(0).normal(size=(size, size)) * np.geomspace(1e-6, 1e3, size)[:, None]
    factor[1], factor[4] = 0, np.nan
    full = factor @ factor.T
    return stand_in(model, full)


def stand_in(model, full):
    entries = np.flatnonzero((errors := np.sqrt(np.diagonal(full))) > 0)
    compact = Covariance(entries, full[np.ix_(entries, entries)])
    return types.SimpleNamespace(
        model=model,
        stderr=errors,
        covariance=full,
        compact_covariance=compact,
        resolution=None,
        exclude=(),
        noise=0,
    )


def test_whatever_version_2_cannot_hold_is_written_as_version_3(file):
    origins = ["2024-03-04", "2024-03", "1969-12-31T23:59:59.123456789", np.datetime64("2024"), 0.0, 1.7e9 + 0.25]
    changes = [{"origin": origin, "profile": every_profile()[0]} for origin in origins]
    changes.append({"marks": jh.ParetoMarks(2.0, 1.0, 0.0, shift=[1.0, 2.0])})
    kernels = [None, jh.Mixture([1, 2], every_kernel()[1:3])]
    for change in changes + [{"inhibition": jh.Inhibition(WEIGHTS, kernel)} for kernel in kernels]:
        jh.save_model(model := dataclasses.replace(clean_model(), **change), file)
        assert_same_model(jh.load_model(file), model)
        assert version_of(file) == 3


def test_a_space_is_kept(file):
    for space in [
        Space(TRIANGLE, GaussianSpread([[0.1, 0.2], [np.nan, 0.4]])),
        Space(
            TRIANGLE,
            PowerLawSpread(0.1, 0.5, 1.0, 2.45),
            Grid([0, 1, 4], [0, 3], [[1], [2]]),
            (-116.123456789, 33.5),
        ),
        Space(TRIANGLE, GaussianSpread(0.1), Smoothed([[1, 1]], 0.5)),
    ]:
        jh.save_model(model := dataclasses.replace(clean_model(), space=space), file)
        assert_same_model(jh.load_model(file), model)
        assert version_of(file) == 3


@pytest.mark.parametrize("background", ['"uniform"', '{family = "Uniform"}'])
def test_a_uniform_background_may_be_named(tmp_path, background):
    (file := tmp_path / "model.toml").write_text(
        f"space = {{{SPACE}, background = {background}}}\n{TOML}", "utf-8"
    )
    assert_same_model(jh.load_model(file).space, Space(TRIANGLE, GaussianSpread(0.5)))


def test_a_spread_of_ones_own_cannot_be_saved(file):
    class Wider(GaussianSpread):
        pass

    with pytest.raises(jh.HawkesError, match="the spread is a Wider; a model file holds only"):
        jh.save_model(dataclasses.replace(clean_model(), space=Space(TRIANGLE, Wider(1.0))), file)


def test_a_date_of_toml_is_an_origin(tmp_path):
    (file := tmp_path / "model.toml").write_text("origin = 2024-03-04T09:30:00\n" + TOML, "utf-8")
    assert jh.load_model(file).origin == np.datetime64("2024-03-04T09:30")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"space = {{{SPACE.replace('0.5', '-1')}}}", "sigma is -1"),
        (f"space = {{{SPACE.replace('0.5', '[1, 2, 3]')}}}", r"space.spread.sigma has shape \(3,\)"),
        (f"space = {{{SPACE.replace('4, 0', '0, 1')}}}", "in space, region has no area"),
        (f"space = {{{SPACE}, centre = [33, -116]}}", "seem to be swapped"),
        (f"region = {TRIANGLE}", "belongs inside 'space'"),
        ("origin = 2024-03-04T09:30:00+01:00", "a date without a zone"),
        ('origin = "04/03/2024"', "origin is '04/03/2024'; it must be a date"),
        ("inhibition = [[1, 0], [0, 1]]", "inhibition is a list; it must be a table with the keys weights"),
        ("inhibition = {weights = [[-1, 0], [0, 1]]}", r"inhibition.weights\[0, 0\] is -1"),
        ("inhibition = {weights = [1, 0]}", r"inhibition.weights has shape \(2,\)"),
        (
            "inhibition = {weights = [[1, 0], [0, 1]], kernel = {decay = 1}}",
            "inhibition.kernel has no key 'family'",
        ),
        ('covariance = {parameters = ["baseline[2]"], matrix = [[1]]}', r"'baseline\[2\]', which is no single"),
        ('covariance = {parameters = ["baseline"], matrix = [[1]]}', "'baseline', which is no single"),
        ('covariance = {parameters = ["kernel.decay"], matrix = [[1]]}', "remove 'covariance'"),
        ('covariance = {parameters = ["kernel.scale"], matrix = [1, 2]}', r"shape \(2,\); its parameters need"),
        ('covariance = {parameters = ["baseline[0]", "baseline[0]"], matrix = [[1, 0], [0, 1]]}', "twice"),
        ('covariance = {parameters = ["baseline[0]", "baseline[1]"], matrix = [[1, 2], [2, 1]]}', "no covariance"),
        ('covariance = {parameters = ["baseline[0]", "baseline[1]"], matrix = [[1, 0], [0.5, 1]]}', "symmetric"),
        ('covariance = {parameters = ["baseline[0]"]}', "covariance has no key 'matrix'"),
    ],
)
def test_mistakes_are_named(tmp_path, line, message):
    (file := tmp_path / "model.toml").write_text(f"{line}\n{TOML}", "utf-8")
    with pytest.raises(jh.HawkesError, match=message):
        jh.load_model(file)


def test_a_fit_keeps_its_error(file):
    jh.save_model(fit := fitted(), file)
    assert_same_model(jh.load_model(file), fit.model)
    read = read_model_file(file)
    np.testing.assert_array_equal(read.covariance.entries, fit.compact_covariance.entries)
    np.testing.assert_array_equal(read.covariance.matrix, fit.compact_covariance.matrix)
    assert version_of(file) == 3


def test_parameters_are_named_by_their_place_in_the_file(tmp_path):
    jh.save_model(fitted(), file := tmp_path / "fit.json")
    labels = json.loads(file.read_text("utf-8"))["covariance"]["parameters"]
    assert labels[:4] == ["baseline[0]", "branching[0, 0]", "branching[0, 1]", "branching[1, 1]"]
    assert labels[-3:] == ["kernel.kernels[0].decays[1]", "kernel.kernels[1].shape", "kernel.kernels[1].rate"]


def test_a_fit_without_errors_is_a_plain_model(file):
    for covariance in (np.zeros((9, 9)), np.full((9, 9), np.nan)):
        jh.save_model(stand_in(clean_model(), covariance), file)
        assert version_of(file) == 1


def test_an_error_that_does_not_fit_is_left_out_with_a_warning(file, monkeypatch):
    monkeypatch.setattr(documents, "MAX_BYTES", {"JSON": 2000, "TOML": 2000})
    fit = fitted()
    with pytest.warns(UserWarning, match="no covariance, as that of 12 parameters is too large"):
        jh.save_model(fit, file)
    assert_same_model(jh.load_model(file), fitted().model)


@pytest.mark.parametrize("suffix", [".json", ".toml"])
@pytest.mark.parametrize("start", [100.0, np.datetime64("2024-03-04T00:00")])
def test_what_only_version_4_holds(tmp_path, suffix, start):
    plain, file = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0), unit="day"), tmp_path / f"model{suffix}"
    held = dataclasses.replace(plain, profile=jh.Piecewise([0, 1], [2.0], hold="last"))
    zoned = [dataclasses.replace(plain, origin="2024-03-03", zone=zone) for zone in ("Europe/Berlin", -3600)]
    covariates = jh.Covariates([0, 1, 2], [[0.5, 1], [2, 0]], [0.25, -1], ["rain", "day=Sat"])
    varying = [
        dataclasses.replace(plain, profile=covariates),
        dataclasses.replace(plain, branching_profile=held.profile),
    ]
    for model in (held, *zoned, *varying):
        jh.save_model(model, file)
        assert_same_model(jh.load_model(file), model)
        assert dict(documents.parse(file.read_bytes(), suffix)[0])["version"] == 4

    step = np.timedelta64(1, "D") if isinstance(start, np.datetime64) else 1.0
    events = jh.as_events(start + step * np.arange(40), unit=step)
    fit = types.SimpleNamespace(
        model=plain, stderr=jax.tree.map(np.zeros_like, plain), clock=events.clock, noise=0
    )
    for fit.resolution, fit.exclude, version in [(None, [], 2), (1.0, [[0, 2, 3], [0, 8, 12.5], [0, 20, 21]], 4)]:
        jh.save_model(fit, file)
        assert dict(documents.parse(file.read_bytes(), suffix)[0])["version"] == version
    fit.noise = 7.5
    jh.save_model(fit, file)
    assert match(file, events).noise == 7.5
    later = jh.as_events(start + step * np.arange(10, 40), unit=step)
    assert match(file, later).spans == [(0, 0, 2.5), (0, 10, 11)]
    assert match(file, events).steps.width == 1


@pytest.mark.parametrize(
    "line",
    [
        "resolution = -1",
        "noise = -1",
        "exclude = 3",
        "exclude = [[0, 2, 1]]",
        "exclude = [[0, 1, '2024-01-01']]",
        "zone = 1.5",
    ],
)
def test_bad_keys_of_version_4_are_named(tmp_path, line):
    (file := tmp_path / "model.toml").write_text(
        f"{line}\nbaseline = 1\nbranching = 0.5\nkernel = {{family = 'exponential', decay = 1}}"
    )
    with pytest.raises(jh.HawkesError, match=f"model.toml: {line.split()[0]}"):
        jh.load_model(file)


def test_a_given_model_takes_a_coarse_grid_for_the_resolution():
    times = np.floor(np.random.default_rng(0).uniform(0, 100, 300))
    model, events = jh.Hawkes(1.5, 0.5, jh.Exponential(2.0)), jh.as_events(times, start=0, end=100)
    assert match(model, events).steps.width == 1
    assert match(model, dataclasses.replace(events, resolution=0)).steps is None
