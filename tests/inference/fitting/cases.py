"""Events from a sampler in NumPy, which shares nothing with the code under test and needs no compiling."""

import warnings

import jax
import numpy as np

import jaxhawkes as jh


def exponential(decay):
    return lambda rng, n: rng.exponential(1 / decay, n)


def drawn(
    baseline,
    branching,
    delays,
    horizon,
    *,
    n_paths=1,
    marks=None,
    factor=None,
    born=None,
    side=0,
    run_in=0,
    seed=0,
):
    """Generation by generation, from an empty start at `-run_in`.

    `marks(rng, n)` gives marks and their impacts. `factor(t)` is at most 1, and thins the immigrants, as `born(t)`
    does the children. Immigrants lie on a square of this `side`, and each child one normal step away.
    """
    rng, baseline, branching = np.random.default_rng(seed), np.atleast_1d(baseline), np.atleast_2d(branching)
    d = len(baseline)
    paths, types = np.divmod(
        np.repeat(np.arange(n_paths * d), rng.poisson(np.tile(baseline, n_paths) * (horizon + run_in))), d
    )
    times, others = rng.uniform(-run_in, horizon, len(types)), np.random.default_rng([seed, 1])
    kept, generations = rng.uniform(size=len(times)) < (factor(times) if factor else 1), []
    places = others.uniform(0, side, (len(times), 2))
    while kept.any():
        paths, times, types, places = paths[kept], times[kept], types[kept], places[kept]
        values, impacts = marks(rng, len(times)) if marks else np.ones((2, len(times)))
        generations.append((paths, times, types, values, places))
        children = rng.poisson(branching[types] * impacts[:, None]).ravel()
        parents, types = np.divmod(np.repeat(np.arange(len(children)), children), d)
        paths, times = paths[parents], times[parents] + delays(rng, len(parents))
        places = places[parents] + others.normal(size=(len(parents), 2))
        kept = (times < horizon) & (others.random(len(times)) < (born(times) if born else 1))
    paths, times, types, values, places = map(np.concatenate, zip(*generations, strict=True))
    order = (order := np.lexsort((times, paths)))[times[order] >= 0]
    sizes = np.bincount(paths[order], minlength=n_paths)
    columns = {"marks": values[order] if marks else None, "places": places[order] if side else None}
    return events_of(times[order], types[order], horizon, d, sizes, **columns)


def events_of(times, types=0, horizon=10.0, n_types=1, sizes=None, **others):
    times = np.asarray(times, float)
    offsets = np.append(0, np.cumsum([len(times)] if sizes is None else sizes))
    return jh.Events(
        times=times,
        types=np.broadcast_to(types, times.shape),
        offsets=offsets,
        work=np.zeros(len(offsets) - 1, int),
        n_types=n_types,
        horizon=horizon,
        **others,
    )


def log_likelihood(baseline, branching, decay, events, begin=0.0):
    """For one exponential kernel, from every pair of events."""
    baseline, branching, total = np.atleast_1d(baseline), np.atleast_2d(branching), 0.0
    for path in events:
        times, types = path.times, path.types
        ages = times[:, None] - times
        excitation = (ages > 0) * decay * np.exp(-decay * abs(ages)) * branching[types, types[:, None]]
        total += np.log((baseline[types] + excitation.sum(1))[times >= begin]).sum()
        shares = np.exp(-decay * np.maximum(begin - times, 0)) - np.exp(-decay * (events.horizon - times))
        total -= baseline.sum() * (events.horizon - begin) + branching.sum(1)[types] @ shares
    return total


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def quietly(*arguments, **options):
    """`fit`, for a test that reads the warnings off the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return jh.fit(*arguments, **options)


def assert_finds(result, truth):
    """Each fitted parameter is within 4 standard errors, which chance breaks once in 16,000."""
    estimates, errors, expected = flat(result.model), flat(result.stderr), flat(truth)
    fitted = errors != 0
    assert result.converged and fitted.any()
    assert (abs(estimates[fitted] - expected[fitted]) < 4 * errors[fitted]).all(), result
