"""Stepping, rare events, NumPyro's calibration, and gradients at 0: `python -m experiments.research [part ...]`.

Times are CPU seconds of this process, the best of several rounds.
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import stats

import jaxhawkes as jh

KEY = jax.random.key(0)
BASELINE, BRANCHING, DECAY = np.array([1.0, 0.5]), np.array([[0.2, 0.6], [0.0, 0.3]]), 2.0


def readme_model(
    branching: ArrayLike = BRANCHING, baseline: ArrayLike = BASELINE, decay: ArrayLike = DECAY
) -> jh.Hawkes:
    return jh.Hawkes(baseline, branching, jh.Exponential(decay))


def best_time(function: Callable, *arguments: object, rounds: int = 7) -> tuple[float, float]:
    """Of a warm call, and what the first one took beyond that."""
    times = []
    for _ in range(1 + rounds):
        start = time.process_time()
        jax.block_until_ready(function(*arguments))
        times.append(time.process_time() - start)
    return min(times[1:]), times[0] - min(times[1:])


def ogata_step(key: Array, excitation: Array, dt: float) -> tuple[Array, Array]:
    """The thinning that a user would write, with one hash of two uniforms for each candidate."""
    baseline, jumps = jnp.asarray(BASELINE), jnp.asarray(np.vstack([DECAY * BRANCHING, [0, 0]]))

    def propose(carry: tuple) -> tuple:
        key, now, excitation, counts = carry
        key, own = jax.random.split(key)
        uniforms, ceiling = jax.random.uniform(own, (2,)), (baseline + excitation).sum()
        gap = -jnp.log1p(-uniforms[0]) / ceiling
        excitation *= jnp.exp(-DECAY * jnp.minimum(gap, dt - now))
        kind = jnp.where(now + gap <= dt, (jnp.cumsum(baseline + excitation) <= uniforms[1] * ceiling).sum(), 2)
        return key, now + gap, excitation + jumps[kind], counts + (kind == jnp.arange(2))

    return jax.lax.while_loop(lambda c: c[1] <= dt, propose, (key, 0.0, excitation, jnp.zeros(2, int)))[2:]


def stepping(n_paths: int = 4096, n_steps: int = 20) -> Iterator[str]:
    model, keys = readme_model(), jax.random.split(KEY, (n_steps, n_paths))
    states = jax.vmap(partial(jh.initial_state, model=model))(jax.random.split(jax.random.key(1), n_paths))

    def ours(key: Array, state: jh.State, dt: float) -> tuple[jh.State, Array]:
        state, drawn = jh.advance(key, model, state, dt)
        return state, drawn.values

    @partial(jax.jit, static_argnums=0)
    def run(step: Callable, states: object, dt: float) -> Array:
        return jax.lax.scan(lambda states, keys: jax.vmap(step, (0, 0, None))(keys, states, dt), states, keys)[1]

    for events in (0.4, 18):
        dt = events / float(jh.stationary_rates(model).sum())
        calls = (ours, states, dt), (ogata_step, states.sums[:, 0, :, 0], dt)
        own, theirs = np.min([[best_time(run, *call, rounds=2)[0] for call in calls] for _ in range(5)], 0)
        means = " and ".join(f"{run(*call).sum(-1).mean():.3g}" for call in calls)
        yield f"advance at {means} events a step: {1e3 * own / n_steps:.3g} ms, {own / theirs:.2f} of Ogata's"


def rare_event(n_paths: int = 100_000) -> Iterator[str]:
    truth, proposal = readme_model(0.5, 1.0), readme_model(0.87, 1.75)

    def weight(key: Array) -> Array:
        past, future = jax.random.split(key)
        state = jh.initial_state(past, truth)
        _, path = jh.advance(future, proposal, state, 10.0, capacity=768)
        p, q = (jh.log_likelihood(m, path.times, path.types, 10.0, state=state) for m in (truth, proposal))
        return jnp.where(path.size > 92, jnp.exp(p - q), 0)

    weights = np.asarray(jax.lax.map(weight, jax.random.split(KEY, n_paths), batch_size=500), float)
    error = stats.sem(weights) / weights.mean()
    yield f"P(over 92 events) from {n_paths:,} paths: {weights.mean():.3g} ± {error:.1%}; exactly 8.63e-07"


def calibration(n_fits: int = 200, n_draws: int = 19, thinning: int = 5) -> Iterator[str]:
    """Each true parameter's rank among draws from its posterior is uniform if `sample` and `log_prob` agree."""
    import numpyro
    from numpyro import distributions, infer

    from jaxhawkes.numpyro import HawkesProcess

    priors = {
        "baseline": distributions.LogNormal(0.0, 0.3),
        "branching": distributions.Uniform(0.0, 0.7),
        "decay": distributions.LogNormal(0.7, 0.3),
    }

    def program(path: Array | None = None) -> None:
        model = readme_model(**{name: numpyro.sample(name, prior) for name, prior in priors.items()})
        numpyro.sample("path", HawkesProcess(model, 10.0, capacity=192), obs=path)

    @jax.jit
    def ranks_of(key: Array, truth: dict[str, Array]) -> Array:
        chain = infer.MCMC(
            infer.NUTS(program),
            num_warmup=100,
            num_samples=n_draws * thinning,
            thinning=thinning,
            progress_bar=False,
        )
        chain.run(key, truth["path"])
        return jnp.stack([(chain.get_samples()[name] < truth[name]).sum() for name in priors])

    truths = infer.Predictive(program, num_samples=n_fits, parallel=True)(KEY)
    assert not np.isnan(truths["path"]).any()
    keys = jax.random.split(jax.random.key(1), n_fits)
    ranks = np.array([ranks_of(keys[k], {name: x[k] for name, x in truths.items()}) for k in range(n_fits)])
    for name, own in zip(priors, ranks.T, strict=True):
        counts = np.bincount(own * 10 // (n_draws + 1), minlength=10)
        yield f"ranks of {name} in {n_fits} fits: {counts.tolist()}, p = {stats.chisquare(counts).pvalue:.2f}"


def tuning() -> Iterator[str]:
    def tuned(branching: float) -> Array:
        best = jh.tune(readme_model(branching, 1.0))
        return jnp.append(best.eta, best.cost)

    with jax.enable_x64(True):
        found, differences = jax.jacrev(tuned)(0.5), (tuned(0.501) - tuned(0.499)) / 0.002
    yield f"d(eta, cost) / d branching: {np.round(found, 4)}; central differences: {np.round(differences, 4)}"


def weak_links(n_paths: int = 200_000) -> Iterator[str]:
    def with_link(link: float) -> jh.Hawkes:
        return readme_model(jnp.asarray(BRANCHING).at[1, 0].set(link))

    def exact(model: jh.Hawkes) -> Array:
        return jnp.stack([jh.stationary_rates(model).sum(), jh.count_covariance(model, 1.0).sum()])

    def mean(f: Callable, model: jh.Hawkes, key: Array) -> Array:
        return jh.expectation(
            lambda counts: f(counts.sum(dtype=float)), key, model, 1.0, n_paths, edges=[0, 1]
        ).value

    gradient = jax.jit(
        jax.grad(lambda model, key, centre, power: mean(lambda n: (n - centre) ** power, model, key))
    )
    for link in (0.0, 1e-6):
        model, right = with_link(link), jax.jacrev(lambda link: exact(with_link(link)))(link)
        for k, (name, centre) in enumerate([("mean", 0.0), ("variance", float(exact(model)[0]))]):
            found = [gradient(model, key, centre, k + 1).branching[1, 0] for key in jax.random.split(KEY, 10)]
            estimate = f"{np.mean(found):.4g} ± {stats.sem(found):.2g}"
            yield f"d {name} at a link of {link:g}: {estimate}; exactly {right[k]:.4g}"
    weak, ordinary = (best_time(gradient, with_link(link), KEY, 0.0, 1)[0] for link in (0.0, 0.02))
    yield f"the gradient with a link of 0 takes {weak:.3g} s, {weak / ordinary:.2f} of that with one of 0.02"


def from_zeros(n_steps: int = 400) -> Iterator[str]:
    """The moments are the means, and the covariances of the counts in bins that lie 0 to 3 apart."""
    import optax

    edges = np.linspace(0, 8, 17)
    observed = jax.vmap(lambda key: jh.sample_counts(key, readme_model(), edges).values)(
        jax.random.split(KEY, 100_000)
    )
    means = observed.mean((0, 1))

    def moments(counts: Array) -> Array:
        excess = counts - means
        lagged = [(excess[: 16 - lag].T @ excess[lag:]).ravel() / (16 - lag) for lag in range(4)]
        return jnp.concatenate([excess.mean(0), *lagged])

    values = jax.vmap(moments)(observed)
    target, precision = values.mean(0), jnp.linalg.pinv(jnp.cov(values.T), 1e-5)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, n_steps), b2=0.9)

    def model_of(x: dict[str, Array]) -> jh.Hawkes:
        return readme_model(x["branching"], jnp.exp(x["baseline"]), jnp.exp(x["decay"]))

    def loss(x: dict[str, Array], key: Array) -> Array:
        miss = jh.expectation(moments, key, model_of(x), 8.0, 4000, edges=edges).value - target
        return miss @ precision @ miss

    def step(carry: tuple, key: Array) -> tuple:
        updates, state = optimizer.update(jax.grad(loss)(carry[0], key), carry[1])
        x = optax.apply_updates(carry[0], updates)
        return (x | {"branching": jnp.maximum(x["branching"], 0)}, state), None

    first = {"branching": jnp.zeros((2, 2)), "baseline": jnp.zeros(2), "decay": jnp.zeros(())}
    found = model_of(
        jax.lax.scan(step, (first, optimizer.init(first)), jax.random.split(jax.random.key(1), n_steps))[0][0]
    )
    leaves = (np.round(np.asarray(leaf, float), 2).tolist() for leaf in jax.tree.leaves(found))
    yield "from zeros: baseline {}, branching {}, decay {}".format(*leaves)
    yield f"the truth:  baseline {BASELINE.tolist()}, branching {BRANCHING.tolist()}, decay {DECAY}"


PARTS = {part.__name__: part for part in (stepping, rare_event, calibration, tuning, weak_links, from_zeros)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        if name not in PARTS:
            sys.exit(f"{name} is no part; choose among {', '.join(PARTS)}.")
        for line in PARTS[name]():
            print(line, flush=True)
