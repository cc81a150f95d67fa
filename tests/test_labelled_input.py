"""Parameters as other libraries hold them: labelled frames, sparse matrices and dates."""

import datetime
import re

import numpy as np
import pytest
from scipy import sparse

from jaxhawkes import Exponential, ExponentialMixture, GammaMarks, Hawkes, HawkesError, Mixture, Periodic

pd = pytest.importorskip("pandas")

NAMES = ["buy", "sell"]
BRANCHING = [[0.25, 0.5], [0.0, 0.125]]
FRAME = pd.DataFrame(BRANCHING, NAMES, NAMES)
KERNEL = Exponential(2.0)


def test_columns_in_another_order_than_the_rows_are_aligned_and_name_the_types():
    model = Hawkes(1.0, FRAME[["sell", "buy"]], KERNEL)
    assert (model.names, model.branching.tolist()) == (("buy", "sell"), BRANCHING)


def test_names_set_the_order_of_every_labelled_parameter():
    backwards = pd.Series([2.0, 1.0], NAMES[::-1])
    decays, factors = 1 + FRAME.iloc[::-1], pd.DataFrame([[4, 5, 6], [1, 2, 3]], NAMES[::-1])
    model = Hawkes(
        backwards,
        FRAME.iloc[::-1, ::-1],
        Mixture([1, 1], [Exponential(decays), Exponential(backwards)]),
        NAMES,
        marks=GammaMarks(backwards, 1.0),
        profile=Periodic([0, 1, 2, 3], factors),
    )
    assert (
        model.baseline.tolist() == model.marks.shape.tolist() == model.kernel.kernels[1].decay.tolist() == [1, 2]
    )
    assert model.branching.tolist() == (np.asarray(model.kernel.kernels[0].decay) - 1).tolist() == BRANCHING
    assert model.profile.factors.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_jump_sizes_and_decays_are_aligned_before_they_are_divided():
    beta = pd.DataFrame([[8.0, 4.0], [2.0, 1.0]], NAMES[::-1], NAMES[::-1])
    assert Hawkes.from_exponential(1.0, FRAME, beta).branching.tolist() == [[0.25, 0.25], [0, 1 / 64]]


def test_default_labels_mean_positions():
    model = Hawkes(pd.Series([1, 2], dtype="Int64"), pd.DataFrame(BRANCHING), KERNEL, NAMES)
    assert (model.baseline.tolist(), model.branching.tolist()) == ([1, 2], BRANCHING)


def test_the_columns_of_a_polars_frame_name_the_types():
    frame = pytest.importorskip("polars").DataFrame(BRANCHING, NAMES, orient="row")
    assert Hawkes(1.0, frame, KERNEL).names == ("buy", "sell")
    with pytest.raises(HawkesError, match="labels on one axis only"):
        Hawkes(1.0, frame, KERNEL, NAMES[::-1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Hawkes(1.0, FRAME, KERNEL, ["up", "down"]), "labelled 'buy', 'sell', but by names the types are"),
        (lambda: Hawkes(1.0, FRAME.rename(columns={"buy": "Buy"}), KERNEL), "labelled 'Buy', 'sell', but by"),
        (lambda: Hawkes(1.0, FRAME.set_axis(["a", "a"]), KERNEL), "each type needs its own name"),
        (lambda: Hawkes(1.0, pd.DataFrame(BRANCHING).iloc[::-1], KERNEL), "labelled 1, 0, which is ambiguous"),
        (lambda: Hawkes(1.0, pd.DataFrame(BRANCHING, [5, 7], [7, 5]), KERNEL), "those labels in another order"),
        (lambda: Hawkes(pd.Series(1.0, ["c", *NAMES]), FRAME, KERNEL), "by baseline the types are 'c', 'buy'"),
        (
            lambda: ExponentialMixture(pd.Series([1, 2], ["fast", "slow"]), pd.Series([1, 9], ["slow", "fast"])),
            "weights has those labels in another order",
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_labels_that_disagree_are_refused(build, message):
    with pytest.raises(HawkesError, match=re.escape(message)):
        build()


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.dok_array])
def test_sparse_matrices(kind):
    matrix = kind(np.array(BRANCHING))
    assert Hawkes(1.0, matrix, Exponential(matrix)).kernel.decay.tolist() == BRANCHING
    assert Hawkes.from_exponential(1.0, matrix, 1.0).branching.tolist() == BRANCHING


@pytest.mark.parametrize(
    "value",
    [
        datetime.timedelta(1),
        np.timedelta64(1, "s"),
        pd.Timedelta("1s"),
        pd.date_range("2020", periods=2, tz="UTC"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_dates_and_durations_get_a_way_to_convert_them(value):
    with pytest.raises(HawkesError, match=r"decay holds dates or durations.*np\.timedelta64\(1, 'D'\)"):
        Exponential(value)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Hawkes([1.0] * 999 + ["x"], 0.5, KERNEL),
        lambda: Hawkes(1.0, FRAME.reset_index(), KERNEL),
        lambda: Hawkes(1.0, 0.5, np.ones(5000)),
        lambda: Hawkes(np.ones((2, 1)), BRANCHING, KERNEL),
        lambda: Hawkes(1.0, 0.5, KERNEL, ["a"] * 5000),
        lambda: Hawkes(1.0, 0.5, ExponentialMixture(np.zeros(5000), np.ones(5000))),
    ],
)
def test_a_message_is_one_short_line_without_a_cut_off_value_or_needless_advice(build):
    with pytest.raises(HawkesError) as raised:
        build()
    assert len(str(raised.value)) < 250 and not re.search(r"\.\.\.|\n|vmap", str(raised.value))
