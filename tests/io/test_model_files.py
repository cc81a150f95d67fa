import dataclasses
import json
import re
import tomllib
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxhawkes import Hawkes, HawkesError, kernels, marks, spectral_radius, stationary_rates
from jaxhawkes.io import documents, load_model, save_model
from jaxhawkes.io.model_files import built_in_names, read_model_file
from jaxhawkes.kernels import Exponential, ExponentialMixture, Gamma, Histogram, Mixture, PowerLaw
from jaxhawkes.profiles import Periodic, Piecewise

VERSION_1 = Path(__file__).parent / "version_1"
VERSION_2 = VERSION_1.with_name("version_2")

JSON = """{
"names": ["café", "b"],
"baseline": [1.0, 0.5],
"branching": [[0.2, 0.6], [0.0, 0.3]],
"kernel": {"family": "power_law", "exponent": 2.5, "scale": 1.0}
}"""
TOML = """names = ["café", "b"]  # a [note] with "quotes
baseline = [1.0, 0.5]
branching = [[0.2, 0.6], [0.0, 0.3]]
[kernel]
family = "power_law"
exponent = 2.5
scale = 1.0
"""


def clean_model():
    return Hawkes([1.0, 0.5], [[0.2, 0.6], [0.0, 0.3]], PowerLaw(2.5, 1.0), ["café", "b"])


def every_kernel():
    return [
        Exponential([[1.5, 2.5], [np.nan, 4.5]]),
        ExponentialMixture([0.75, 0.25], [8.0, 0.5]),
        Gamma(0.5, 3.0),
        PowerLaw(2.5, 0.25, [[10.0, np.inf], [np.inf, 20.0]]),
        Histogram([0.0, 1.0, 3.0], [2.0, 1.0]),
    ]


def every_law():
    return [
        marks.GutenbergRichter([2.25, 1.5], [1.0, 2.0], 2.5, [np.inf, 8.5]),
        marks.ParetoMarks(2.5, [1.0, 0.5]),
        marks.GammaMarks([0.5, 2.0], 3.0, 0.25),
        marks.EmpiricalMarks([100.0, 500.0], [[0.0, 3.0], [1.0, 2.0]], [3.0, 1.0]),
    ]


def every_profile():
    return [Periodic([0.0, 8.0, 24.0], [[2.0, 0.0], [1.0, 0.5]]), Piecewise([-1.0, 4.0], [5.0, 1.0])]


def assert_same_model(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, name="model"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_model(tmp_path / name)

    return write_and_load


def test_built_in_models(x64):
    radii = {name: round(spectral_radius(load_model(name)), 3) for name in built_in_names()}
    assert radii.pop("paper_5d") < 1
    assert radii == {
        "paper_2d": 0.75,
        "intel_quotes": 0.748,
        "power_law": 0.7,
        "infinite_mean_delay": 0.7,
        "near_critical": 0.9,
        "shared_decay": 0.75,
        "comcat_etas": 0.946,
        "trading_day": 0.6,
    }
    assert re.search("Sam Stockman.*EarthquakeNPP.*MIT", read_model_file("comcat_etas").description)
    np.testing.assert_allclose(stationary_rates(load_model("trading_day")), 5)
    assert re.search("hyoeun-lee/hawkes-nbbo-events.*CC BY 4.0", read_model_file("intel_quotes").description)


def test_a_file_wins_over_a_built_in_model_and_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("paper_2d").write_bytes(JSON.encode())
    Path("paper_5d").mkdir()
    assert_same_model(load_model("paper_2d"), clean_model())
    assert load_model("paper_5d").n_types == load_model("Paper_5D").n_types == 5


@pytest.mark.parametrize("name", ["model.json", "model.toml"])
def test_version_1_stays_readable(name):
    kernel = Mixture([1, 2, 3, 4, 5], every_kernel())
    expected = Hawkes([1.0, 0.5], [[0.25, 0.5], [0.0, 0.125]], kernel, ["café", "$x, =y"])
    assert_same_model(load_model(VERSION_1 / name), expected)


@pytest.mark.parametrize(("name", "k", "unit"), [("model.json", 0, "hour"), ("model.toml", 1, 0.5)])
def test_version_2_stays_readable(name, k, unit):
    parts = {"marks": every_law()[3 * k], "profile": every_profile()[k], "unit": unit}
    expected = Hawkes([1.0, 0.5], [[0.25, 0.5], [0.0, 0.125]], ExponentialMixture([2, -1], [1, 2]), **parts)
    assert_same_model(load_model(VERSION_2 / name), expected)


@pytest.mark.parametrize("suffix", [".json", ".toml"])
def test_whatever_version_1_cannot_hold_is_written_as_version_2(tmp_path, precision, suffix):
    rising = Mixture([1.0], [ExponentialMixture([2, -1], [1, 2])])
    changes = [{"marks": law} for law in every_law()] + [{"profile": profile} for profile in every_profile()]
    for change in [*changes, {"unit": "day"}, {"unit": 1e-3}, {"kernel": rising}]:
        model = dataclasses.replace(clean_model(), **change)
        save_model(model, file := tmp_path / f"model{suffix}")
        assert_same_model(load_model(file), model)
        text = file.read_text("utf-8")
        assert (json.loads(text, parse_constant=pytest.fail) if suffix == ".json" else tomllib.loads(text))[
            "version"
        ] == 2


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('marks = {family = "gutenberg_richter", beta = 2, alpha = 3}', "in marks, alpha is 3; .* finite upper"),
        (
            'marks = {family = "gutenberg_richter", b = 1, alpha = 1}',
            "marks has the unknown key 'b'; it takes beta",
        ),
        ('marks = {family = "paretto", tail = 2, power = 1}', "marks.family is 'paretto'.*Did you mean 'pareto'"),
        ("marks = [2.5, 3.1]", "marks is a list; it must be a table"),
        ('profile = {family = "periodic", edges = [0, 1]}', "profile has no key 'factors'"),
        ('profile = {family = "periodic", edges = [0, 1], factors = [-1]}', r"in profile, factors\[0\] is -1"),
        ("factors = [1, 2]", "belongs inside 'profile'"),
        ('remarks = "draft"', "Notes go under 'description'"),
        ("unit = -1", "unit is -1"),
    ],
)
def test_bad_marks_and_profiles_are_named(load, table, message):
    with pytest.raises(HawkesError, match=message):
        load(f"{table}\n{TOML}")


def test_a_law_of_ones_own_cannot_be_saved(tmp_path):
    class Renamed(marks.GammaMarks):
        pass

    with pytest.raises(HawkesError, match="the law of marks is a Renamed; a model file holds only the built-in"):
        save_model(dataclasses.replace(clean_model(), marks=Renamed(1.0, 1.0)), tmp_path / "model.json")


def test_every_exported_kernel_and_law_has_a_family():
    assert {kind.__name__ for kind in marks.FAMILIES.values()} == set(marks.__all__) - {"Marks"}
    assert {kind.__name__ for kind in kernels.FAMILIES.values()} == set(kernels.__all__) - {"Kernel", "Inhibition"}


@pytest.mark.parametrize("suffix", [".json", ".TOML"])
def test_round_trip(tmp_path, precision, suffix):
    nested = Mixture([1, 2, 3], [Mixture(np.ones((2, 2, 5)), every_kernel()), PowerLaw(1.5, 1e-7), Gamma(1, 1e20)])
    names = ['"a" \\ [[ # \n\x7f', "=$é,😀"]
    for kernel in [*every_kernel(), nested]:
        # The second baseline is a float32 whose shortest digits, read through float64, give its neighbour.
        model = Hawkes([1 / 3, 7.038530691851209e-26], [[0.1, 2 / 3], [0.0, 1e-9]], kernel, names)
        save_model(model, file := tmp_path / f"model{suffix}")
        assert_same_model(load_model(file), model)
    text = file.read_text("utf-8")
    standard = json.loads(text, parse_constant=pytest.fail) if suffix == ".json" else tomllib.loads(text)
    assert (standard["version"], standard["branching"][0][0]) == (1, 0.1)


def test_what_cannot_be_saved_leaves_the_file_alone(tmp_path, monkeypatch):
    class Shifted(Exponential):
        pass

    (file := tmp_path / "model.json").write_text("old")
    with pytest.raises(HawkesError, match="is a Shifted; a model file holds only the built-in"):
        save_model(Hawkes(1.0, 0.5, Mixture([1.0], [Shifted(1.0)])), file)
    with pytest.raises(HawkesError, match="being traced"):
        jax.eval_shape(lambda model: save_model(model, file), clean_model())
    with pytest.raises(HawkesError, match=r"must end in \.json or \.toml"):
        save_model(clean_model(), tmp_path / "model.yaml")
    monkeypatch.setitem(documents.MAX_BYTES, "JSON", 100)
    with pytest.raises(HawkesError, match="larger than"):
        save_model(clean_model(), file)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("text", [JSON, TOML], ids=["json", "toml"])
class TestFilesAsPeopleSaveThem:
    @pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
    @pytest.mark.parametrize("newline", ["\r\n", "\r"])
    def test_encodings(self, load, text, encoding, newline):
        assert_same_model(load(text.replace("\n", newline).encode(encoding)), clean_model())

    def test_a_code_page_is_not_guessed_in_silence(self, load, text):
        with pytest.warns(UserWarning, match="cp1252.*café.*save the file as UTF-8"):
            assert_same_model(load(text.encode("cp1252")), clean_model())

    @pytest.mark.parametrize(
        ("old", "new"),
        [
            ("baseline", "BASELINE"),
            ("kernel", "Kernel"),
            ("power_law", " Power Law"),
            ("power_law", "PowerLaw"),
            ("power_law", "ｐｏｗｅｒ_ｌａｗ"),
            ("0.5", '" 5E-1 "'),
            ("0.6", '"+.6"'),
            ("1.0", "1"),
        ],
    )
    def test_spellings(self, load, text, old, new):
        assert_same_model(load(text.replace(old, new)), clean_model())


@pytest.mark.parametrize("taper", ['"inf"', '"Infinity"', "Infinity", "null"])
def test_ways_to_write_no_taper(load, taper):
    assert_same_model(load(JSON.replace('"scale"', f'"taper": {taper}, "scale"')), clean_model())


def test_bare_values_for_one_type(load):
    model = load('names = "x"\nbaseline = 2\nbranching = "0.5"\nkernel = {family = "exponential", decay = 3}')
    assert_same_model(model, Hawkes([2.0], [[0.5]], Exponential(3.0), ["x"]))


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (JSON, '"names"', '"version": 5, "depth": 1, "names"', "format version 5.*Upgrade"),
        (JSON, '"names"', '"version": 0.5, "names"', "version is 0.5"),
        (JSON, "baseline", "baselines", "unknown key 'baselines'.*Did you mean 'baseline'"),
        (JSON, "branching", "alpha", "unknown key 'alpha'.*alpha / decay"),
        (JSON, "scale", "scal", "kernel has the unknown key 'scal'.*Did you mean 'scale'"),
        (JSON, '"names"', '"taper": 1, "names"', "'taper'.*belongs inside 'kernel'"),
        (TOML, "scale", "version = 1\nscale", r"'version'.*above \[kernel\]"),
        (TOML, "branching = [[0.2, 0.6], [0.0, 0.3]]\n[kernel]", "[kernel]\nbranching = 0", "Move it above"),
        (JSON, ', "scale": 1.0', "", "kernel has no key 'scale'"),
        (JSON, "family", "type", "no key 'family'.*Rename 'type'"),
        (JSON, "power_law", "power", "kernel.family is 'power'.*Did you mean 'power_law'"),
        (JSON, '"scale"', '"exponent": 3, "scale"', "kernel repeats the key 'exponent'"),
        (TOML, "scale", "Exponent = 3\nscale", "kernel repeats the key 'exponent'"),
        (TOML, "scale", "exponent = 3\nscale", "line 7.*exponent = 3.*repeated"),
        (JSON, "[0.0, 0.3]", "[0.3]", r"branching\[1\] is a list of 1 but branching\[0\] is a list of 2"),
        (JSON, "[0.0, 0.3]", "[]", r"branching\[1\] is an empty list"),
        (JSON, "0.5", "0,5", r"baseline has shape \(3,\).*decimal comma"),
        (JSON, "2.5", "2,5", "line 5, column 49.*decimal comma"),
        (TOML, "2.5", "2,5", "line 6, column 13.*decimal comma"),
        (JSON, "0.6", '"0,6"', r"branching\[0\]\[1\] is '0,6', which is ambiguous"),
        (JSON, "2.5", '"1,000"', "kernel.exponent is '1,000', which is ambiguous"),
        (JSON, "0.6", '"60%"', "'60%'; it must be a number"),
        (JSON, "0.6", "true", "is true; it must be a number"),
        (JSON, "2.5", "null", "kernel.exponent is null"),
        (TOML, "2.5", "9" * 400, "a huge integer"),
        (TOML, "2.5", "2026-01-01", "is 2026-01-01; it must be a number"),
        (JSON, "0.6", "-0.6", r"branching\[0, 1\] is -0.6"),
        (JSON, "0.5", "NaN", r"baseline\[1\] is nan"),
        (JSON, "0.5", "9" * 5000, r"baseline\[1\] is inf"),
        (JSON, "2.5", "1", "exponent is 1"),
        (JSON, "2.5", "[2, 3, 4]", r"kernel.exponent has shape \(3,\)"),
        (JSON, '"b"', "2", "names is .* different strings"),
        (TOML, '["café", "b"]', "{a = 1, b = 0}", "names is a table"),
        (JSON, "0.6", ".6", "line 4.*a digit on each side"),
        (JSON, "1.0}", "1.0,}", "line 5.*Remove the comma"),
        (JSON, '"names"', '// note\n"names"', "line 2.*no comments"),
        (JSON, '"b"', "“b”", "plain double quotes"),
        (JSON, "\n}", "", "ends too soon"),
    ],
    ids=lambda value: {JSON: "json", TOML: "toml"}.get(value, value[:20]),
)
def test_mistakes_are_named(load, text, old, new, message):
    with pytest.raises(HawkesError, match=f"model: .*{message}"):
        load(text.replace(old, new))


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (b" \n", "model", "empty"),
        (b"[1, 2]", "model.JSON", "the file is a list"),
        ((VERSION_1 / "events.npz").read_bytes(), "model", "not text"),
        (JSON.encode("utf-16")[:-1], "model", "is damaged.*Save it as UTF-8"),
        (JSON.replace("café", "表").encode("cp932"), "model", "first save it as UTF-8"),
        (f"```json\n{JSON}\n```".encode(), "model.json", "code fence"),
        (b"[" * 10**6, "model.json", "more than 32 levels"),
        (b"[" * 20 + b"[]," * 10**5 + b"[" * 20 + b"]" * 40, "model.json", "more than 32 levels"),
        (b"a = " + b"{a = " * 10**5, "model.toml", "more than 32 levels"),
        (b"a" + b'."a"' * 10**5 + b" = 1", "model.toml", "more than 32 levels"),
        (b'{"' + b'\\"' * 10**5, "model", "Unterminated string"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_refused(load, content, name, message):
    with pytest.raises(HawkesError, match=message):
        load(content, name)


def test_a_stray_byte_is_not_guessed_in_silence(load):
    with pytest.warns(UserWarning, match="not UTF-8.*caf"):
        load(TOML.encode() + "# Zoë\n".encode("cp1252"))


def test_a_code_page_needs_no_warning_without_names(load):
    text = TOML.replace('names = ["café", "b"]', 'description = "café"')
    with warnings.catch_warnings(action="error"):
        assert load(text.encode("cp1252")).baseline.tolist() == [1.0, 0.5]


def test_size_limits(load, tmp_path):
    with pytest.raises(HawkesError, match="8 MiB, the limit for TOML"):
        load(TOML + " " * 2**23)
    with open(tmp_path / "huge.json", "wb") as file:
        file.truncate(2**26 + 1)
    with pytest.raises(HawkesError, match="64 MiB, the limit for JSON"):
        load_model(tmp_path / "huge.json")


def test_missing_files(tmp_path):
    with pytest.raises(HawkesError, match=r"no such file.*Did you mean 'near_critical'"):
        load_model("near-critical")
    (tmp_path / "fit.toml").touch()
    with pytest.raises(HawkesError, match=r"Did you mean .*fit\.toml"):
        load_model(tmp_path / "fit")
    with pytest.raises(HawkesError, match="cannot read it"):
        load_model(tmp_path)
    with pytest.raises(HawkesError, match="must be the name of a file"):
        load_model(None)
