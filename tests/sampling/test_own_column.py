"""A column that the package has never heard of goes from its drawing to a file, and is right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.core.inherited import Inherited
from jaxhawkes.io.event_files import npz_writer
from jaxhawkes.sampling.simulate import no_events, stream
from tests.drawing import LEVEL, REJECTED, asymmetric, keys, mean_p_value, paths_of

pytestmark = pytest.mark.thorough


class Lineage(Inherited):
    """How many of an event's ancestors are of type 0, and how many of the births on its line are of type 2."""

    width = 2

    def draw_for_immigrants(self, stream, setting, wanted):
        return (jnp.zeros(wanted.shape),) * 2

    def draw_steps(self, stream, setting, pair, parent_mark):
        return (pair[0] == 0).astype(float), (pair[1] == 2).astype(float)


class WithLineage(jh.Hawkes):
    __init__ = jh.Hawkes.__init__

    def inherited_columns(self):
        return {"lineage": Lineage()}


def with_lineage(kernel=None):
    plain = asymmetric(kernel)
    return WithLineage(plain.baseline, plain.branching, plain.kernel)


def expected_sums(model):
    """`[type, float]`, for a unit of time. Each birth adds its step to all the descendants of the child."""
    branching = np.asarray(model.branching, np.float64)
    progeny = np.linalg.inv(np.eye(3) - branching)
    births = (np.asarray(model.baseline) @ progeny)[:, None] * branching
    return np.stack([births[0] @ progeny, births[:, 2].sum() * progeny[2]], 1)


def sums_of(events, column):
    sums = np.zeros((len(events), 3, 2))
    np.add.at(sums, (events.paths, events.types), column)
    return sums


@pytest.mark.parametrize(
    ("start", "kernel"),
    [(jh.Ancestral, None), (jh.Tilted, None), (jh.Ancestral, lambda: jh.PowerLaw(1.2, 0.5, 20.0))],
    ids=["ancestral", "tilted", "delays that are retried"],
)
def test_it_has_its_stationary_law_and_follows_the_genealogy(start, kernel):
    model = with_lineage(kernel and kernel())
    events = jh.simulate(jax.random.key(0), model, 1.0, 50_000, start=start(), genealogy=True)
    lineage, born = events.extra["lineage"], events.parents >= 0
    assert mean_p_value(sums_of(events, lineage), expected_sums(model)) > LEVEL
    forgetful = np.where(events.parents[:, None] == -2, 0, lineage)
    assert mean_p_value(sums_of(events, forgetful), expected_sums(model)) < REJECTED

    parents = (events.offsets[events.paths] + events.parents)[born]
    steps = np.stack([events.types[parents] == 0, events.types[born] == 2], 1)
    np.testing.assert_array_equal(lineage[born], lineage[parents] + steps)
    assert not lineage[events.parents == -1].any()


def test_it_goes_through_sample_simulate_and_npz(tmp_path, x64):
    key, model = jax.random.key(0), with_lineage()
    events, plain = jh.simulate(key, model, 2.0, 50), jh.simulate(key, asymmetric(), 2.0, 50)
    lineage = events.extra["lineage"]
    assert lineage.max() > 2
    np.testing.assert_allclose(events.times, plain.times, 1e-12)
    np.testing.assert_array_equal(events.types, plain.types)

    traced = paths_of(keys(50), model, 2.0, jh.Ancestral(), 64)
    np.testing.assert_array_equal(np.asarray(traced.lineage)[np.asarray(traced.types) >= 0], lineage)
    np.testing.assert_array_equal(jh.sample(keys(50)[7], model, 2.0, capacity=64).lineage, traced.lineage[7])
    np.testing.assert_array_equal(events[7:8].extra["lineage"], traced.lineage[7, : traced.size[7]])

    events.save(tmp_path / "saved.npz")
    with (
        (tmp_path / "streamed.npz").open("wb") as file,
        npz_writer(file, tmp_path, no_events(model, 2.0)) as writer,
    ):
        for piece in stream(key, model, 2.0, 50):
            writer.add(piece)
    for name in ("saved.npz", "streamed.npz"):
        np.testing.assert_equal(jh.Events.load(tmp_path / name).columns, events.columns)


def test_a_long_path_keeps_its_rows_together_across_stretches(x64):
    model = with_lineage(jh.Exponential(np.full((3, 3), 1e-4)))
    assert len(list(stream(jax.random.key(0), model, 2e5))) > 2
    cut, whole = (jh.simulate(jax.random.key(0), model, 2e5, genealogy=genealogy) for genealogy in (False, True))
    np.testing.assert_array_equal(cut.extra["lineage"], whole.extra["lineage"])
