"""Building a model, and the errors that bad parameters get."""

import dataclasses
import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxhawkes
from jaxhawkes import Exponential, Hawkes, HawkesError
from jaxhawkes.core.combinations import CONFLICTS
from jaxhawkes.kernels import Inhibition
from jaxhawkes.model import check_model, is_valid
from jaxhawkes.sampling.branching.plans import pad_types
from jaxhawkes.space import GaussianSpread, Space

inf, nan = np.inf, np.nan
BASELINE = [1.0, 0.5]
BRANCHING = [[0.25, 0.5], [0.0, 0.125]]
KERNEL = Exponential(2.0)


def test_parameters_are_kept_as_given_in_the_working_precision(precision):
    model = Hawkes([1, 2], np.array(BRANCHING, np.float32), Exponential([[1, 2], [3, 4]]))
    assert model.n_types == 2
    assert [leaf.tolist() for leaf in jax.tree.leaves(model)] == [[1, 2], BRANCHING, [[1, 2], [3, 4]]]
    assert {leaf.dtype.name for leaf in jax.tree.leaves(model)} == {precision}


@pytest.mark.parametrize(("baseline", "branching"), [(1.0, 0.5), ([1.0], [0.5]), (1.0, [[0.5]])])
def test_bare_numbers_make_a_model_of_one_type(baseline, branching):
    model = Hawkes(baseline, branching, KERNEL)
    assert (model.baseline.tolist(), model.branching.tolist()) == ([1], [[0.5]])


def test_one_baseline_serves_every_type():
    assert Hawkes(0.5, BRANCHING, KERNEL).baseline.tolist() == [0.5, 0.5]


def test_an_unstable_model_can_be_built():
    assert Hawkes(1.0, 1.5, KERNEL).branching.tolist() == [[1.5]]


def test_a_model_is_immutable_and_can_be_replaced_or_pickled():
    model = Hawkes(BASELINE, BRANCHING, KERNEL, names=["a", "b"])
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.baseline = 2.0
    copy = pickle.loads(pickle.dumps(dataclasses.replace(model, baseline=[3, 4])))
    assert (copy.baseline.tolist(), copy.branching.tolist(), copy.names) == ([3, 4], BRANCHING, ("a", "b"))
    with pytest.raises(HawkesError, match=r"baseline\[0\] is -3"):
        dataclasses.replace(model, baseline=[-3, 4])


def test_models_are_built_under_jit_and_vmap_and_new_values_do_not_trace_again():
    traces = []

    @jax.jit
    @jax.vmap
    def build(decay):
        traces.append(decay)
        return Hawkes.from_exponential(BASELINE, BRANCHING, decay, names=("a", "b"))

    for decays in np.float32([[1, 2, 4], [8, 2, 1]]):
        models = build(decays)
        np.testing.assert_array_equal(models.branching, BRANCHING / decays[:, None, None])
        assert (models.n_types, models.names) == (2, ("a", "b"))
    assert len(traces) == 1


def test_from_exponential_takes_jump_sizes():
    alpha, beta = np.array([[1.0, 3.0], [0.5, 2.0]]), np.array([[2.0, 8.0], [4.0, 16.0]])
    model = Hawkes.from_exponential(BASELINE, alpha, beta)
    excitation = np.asarray(model.branching) * np.asarray(model.kernel.density(0.3))
    np.testing.assert_allclose(excitation, alpha * np.exp(-0.3 * beta), 1e-6)


@pytest.mark.parametrize("unused", [0.0, -1.0, nan, inf])
def test_beta_has_no_effect_where_alpha_is_zero(unused):
    model = Hawkes.from_exponential(BASELINE, BRANCHING, [[1.0, 2.0], [unused, 4.0]])
    assert model.branching.tolist() == [[0.25, 0.25], [0, 0.03125]]


def test_names_are_plain_strings_and_no_leaves():
    model = Hawkes(BASELINE, BRANCHING, KERNEL, np.array(["$up", "=down, late"]))
    assert model.names == ("$up", "=down, late")
    assert {type(name) for name in model.names} == {str}
    assert len(jax.tree.leaves(model)) == 3


@pytest.mark.parametrize("names", [["a"], ["a", "a"], ["a", ""], [0, 1], "ab", 2, [["a"], ["b"]], {"a", "b"}])
def test_bad_names(names):
    with pytest.raises(HawkesError, match=r"it must list (2 )?different strings"):
        Hawkes(BASELINE, BRANCHING, KERNEL, names)


@pytest.mark.parametrize("bad", [-1.0, nan, inf, -inf])
def test_a_negative_nan_or_infinite_parameter_is_named(bad):
    matrix = [[0.25, bad], [0.0, 0.125]]
    for build, place in [
        (lambda: Hawkes([1.0, bad], BRANCHING, KERNEL), "baseline[1]"),
        (lambda: Hawkes(BASELINE, matrix, KERNEL), "branching[0, 1]"),
        (lambda: Hawkes(BASELINE, BRANCHING, Exponential(matrix)), "decay[0, 1]"),
        (lambda: Hawkes(BASELINE, BRANCHING, Exponential(bad)), "decay"),
        (lambda: Hawkes.from_exponential(BASELINE, matrix, 1.0), "alpha[0, 1]"),
        (lambda: Hawkes.from_exponential(BASELINE, BRANCHING, matrix), "beta[0, 1]"),
    ]:
        with pytest.raises(HawkesError, match=re.escape(f"{place} is {bad:g}; it must be")):
            build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Hawkes(1.0, -0.5, KERNEL), "For inhibition, give"),
        (lambda: Hawkes(1.0, 0.5, Exponential(0.0)), "decay is 0; it must be positive"),
        (lambda: Hawkes([1, 1, 1], BRANCHING, KERNEL), "baseline has shape (3,) and branching has shape (2, 2)"),
        (lambda: Hawkes(BASELINE, 0.5, KERNEL), "baseline has shape (2,) and branching has shape"),
        (lambda: Hawkes(BASELINE, [0.1, 0.2], KERNEL), "branching has shape (2,)"),
        (lambda: Hawkes(BASELINE, np.zeros((2, 3)), KERNEL), "branching has shape (2, 3)"),
        (lambda: Hawkes(np.ones((3, 2)), np.zeros((3, 2, 2)), KERNEL), "For a batch of models, use jax.vmap"),
        (lambda: Hawkes([], np.zeros((0, 0)), KERNEL), "d ≥ 1"),
        (lambda: Hawkes(BASELINE, BRANCHING, Exponential([1, 2, 3])), "kernel.decay has shape (3,)"),
        (lambda: Hawkes(BASELINE, [[0.1, 0.2], [0.3]], KERNEL), "a rectangular array"),
        (lambda: Hawkes(None, BRANCHING, KERNEL), "baseline is None"),
        (lambda: Hawkes(1j, BRANCHING, KERNEL), "baseline is 1j"),
        (lambda: Hawkes(BASELINE, BRANCHING, 2.0), "kernel is 2.0; it must be a Kernel"),
        (lambda: Hawkes(BASELINE, BRANCHING, Exponential), "it must be a Kernel, such as Exponential(decay)"),
        (lambda: Hawkes.from_exponential(1.0, BRANCHING, [1, 2, 3]), "alpha has shape (2, 2) and beta has shape"),
        (lambda: Hawkes.from_tick({"adjacency": BRANCHING}), "obj is a dict; from_tick takes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(build, message):
    with pytest.raises(HawkesError, match=re.escape(message)) as raised:
        build()
    assert isinstance(raised.value, ValueError)


def test_a_concrete_parameter_is_checked_beside_a_traced_one():
    with pytest.raises(HawkesError, match=r"branching\[0, 0\] is -1"):
        jax.eval_shape(lambda baseline: Hawkes(baseline, -1.0, KERNEL), 1.0)


def test_traced_parameters_are_checked_at_run_time():
    @jax.jit
    @jax.vmap
    def valid(row):
        return is_valid(Hawkes(row[0], row[1], Exponential(row[2])))

    good = [[1, 0.5, 2], [0, 3, 2], [1, 0, nan]]
    bad = [[-1, 0.5, 2], [inf, 0.5, 2], [1, nan, 2], [1, -0.5, 2], [1, 0.5, 0]]
    assert valid(np.array(good + bad)).tolist() == [True] * 3 + [False] * 5


def test_a_traced_beta_that_is_infinite_is_not_taken_for_no_excitation():
    valid = jax.jit(jax.vmap(lambda beta: is_valid(Hawkes.from_exponential(1.0, 0.5, beta))))
    assert valid(np.array([2, inf, 0, -1, nan])).tolist() == [True] + [False] * 4


def placed(sigma, branching=((0.2, 0.3), (0.0, 0.1))):
    space = Space([(0, 0), (4, 0), (0, 3)], GaussianSpread(sigma))
    return Hawkes(
        1.0, branching, Exponential(1.0), space=space, inhibition=Inhibition(np.eye(2), Exponential([1, 2]))
    )


def test_a_spread_must_be_valid_where_it_is_used():
    unused, used = np.float32([[1, 1], [-1, 1]]), np.float32([[1, -1], [1, 1]])
    assert list(placed(unused).inherited_columns()) == ["places"]
    with pytest.raises(HawkesError, match=r"sigma\[0, 1\] is -1"):
        placed(used)
    with pytest.raises(HawkesError, match="space is 1; it must be Space"):
        Hawkes(1.0, 0.5, Exponential(1.0), space=1)
    assert jax.jit(jax.vmap(lambda sigma: is_valid(placed(sigma))))(np.stack([unused, used])).tolist() == [
        True,
        False,
    ]


def test_padding_adds_types_that_neither_inhibit_nor_are_inhibited():
    padded = pad_types(placed([[1, 2], [3, 4]]), 4)
    check_model(padded)
    assert padded.inhibition.weights.tolist() == np.diag([1, 1, 0, 0]).tolist()
    assert padded.inhibition.kernel.decay.tolist() == [[1, 2, 1, 1]]
    assert padded.space.spread.sigma[1].tolist() == [3, 4, 3, 3]


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *[(name, ()) for name in ("stationary_rates", "spectral_radius", "tune", "max_tilt")],
        *[(name, (0.1,)) for name in ("count_covariance", "complexity", "birth_cgf", "tilt")],
    ],
)
def test_what_holds_only_for_a_linear_model_refuses_inhibition_by_its_name(name, arguments):
    model = Hawkes(1.0, 0.5, Exponential(1.0), inhibition=Inhibition(0.1))
    with pytest.raises(HawkesError, match=f"^Cannot combine inhibition with {name}: "):
        getattr(jaxhawkes, name)(model, *arguments)


def test_the_manual_shows_the_table_of_what_does_not_combine():
    page = (Path(__file__).parents[1] / "docs" / "model.md").read_text(encoding="utf-8")
    table = page.partition("## What does not combine")[2].partition("\n## ")[0].replace("`", "")
    rows = [f"| {row.feature} | {', '.join(row.others)} | {row.reason} |" for row in CONFLICTS]
    assert table.strip().splitlines()[2:] == rows
