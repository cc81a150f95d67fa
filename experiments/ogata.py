"""What a GPU's users write: Ogata's thinning after a burn-in, under `vmap` or with a CUDA thread for each path.

Each returns the counts `[path, type]` on [0, 1] alone, which is less than a sampler of paths returns.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxhawkes as jh

np.__dict__.setdefault("row_stack", np.vstack)  # numba-cuda 0.30 reads this name, which NumPy 2.5 has dropped.
try:
    from numba import cuda, from_dtype
    from numba.cuda import random
except ImportError:
    cuda = None

Draw = Callable[[], object]

_REMEMBERED = 1024
"""Events under a power law, of which the oldest go first. The burn-in of the built-in one has about 620."""
_THREADS = 128


def under_vmap(keys: Array, model: jh.Hawkes, burn_in: float) -> Draw:
    """For exponential kernels, with inhibition under the same kernel; or for a power law of one type."""
    one_path = _with_sums if isinstance(model.kernel, jh.Exponential) else _with_events
    return partial(jax.jit(jax.vmap(partial(one_path, burn_in=burn_in), (0, None))), keys, model)


def _jumps_and_decays(model: jh.Hawkes) -> tuple[Array, Array]:
    weights = model.branching - (0 if model.inhibition is None else model.inhibition.weights)
    decays = jnp.broadcast_to(model.kernel.decay, weights.shape)
    return weights * decays, decays


def _with_sums(key: Array, model: jh.Hawkes, burn_in: float) -> Array:
    (jumps, decays), types = _jumps_and_decays(model), jnp.arange(model.n_types)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        key, time, sums, counts = state
        key, own = jax.random.split(key)
        first, second = jax.random.uniform(own, (2,))
        ceiling = model.baseline.sum() + jnp.maximum(sums, 0).sum()
        gap = -jnp.log1p(-first) / ceiling
        time, sums = time + gap, sums * jnp.exp(-decays * gap)
        chosen = types == (jnp.cumsum(jnp.maximum(model.baseline + sums.sum(0), 0)) <= second * ceiling).sum()
        return key, time, sums + chosen[:, None] * jumps, counts + (chosen & (time >= 0) & (time <= 1))

    first = key, jnp.asarray(-burn_in, jumps.dtype), jnp.zeros_like(jumps), jnp.zeros(model.n_types, jnp.int32)
    return lax.while_loop(lambda state: state[1] <= 1, step, first)[-1]


def _with_events(key: Array, model: jh.Hawkes, burn_in: float) -> Array:
    exponent, scale = model.kernel.exponent.reshape(()), model.kernel.scale.reshape(())
    jump = model.branching[0, 0] * (exponent - 1) / scale

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        key, time, ceiling, times, size, count = state
        key, own = jax.random.split(key)
        first, second = jax.random.uniform(own, (2,))
        time -= jnp.log1p(-first) / ceiling
        rate = model.baseline[0] + jump * ((1 + (time - times) / scale) ** -exponent).sum()
        real = second * ceiling < rate
        times = jnp.where(real & (jnp.arange(_REMEMBERED) == size % _REMEMBERED), time, times)
        return key, time, rate + real * jump, times, size + real, count + (real & (time >= 0) & (time <= 1))

    time, times = jnp.asarray(-burn_in, jump.dtype), jnp.full(_REMEMBERED, -jnp.inf, jump.dtype)
    first = key, time, model.baseline[0], times, jnp.int32(0), jnp.zeros(1, jnp.int32)
    return lax.while_loop(lambda state: state[1] <= 1, step, first)[-1]


def as_cuda_kernel(n_paths: int, model: jh.Hawkes, burn_in: float) -> Draw | None:
    """None without Numba and a GPU, and for any kernel but the exponential."""
    if cuda is None or not (cuda.is_available() and isinstance(model.kernel, jh.Exponential)):
        return None
    d, real = model.n_types, from_dtype(model.baseline.dtype)
    uniform = getattr(random, f"xoroshiro128p_uniform_{model.baseline.dtype}")
    zero, one, begin = (model.baseline.dtype.type(x) for x in (0, 1, -burn_in))

    @cuda.jit
    def thin(states, baseline, jumps, decays, counts):  # noqa: ANN001, ANN202
        path = cuda.grid(1)
        if path >= len(counts):
            return
        sums, time = cuda.local.array((d, d), real), begin
        for j in range(d):
            counts[path, j] = 0
            for i in range(d):
                sums[i, j] = zero
        while time <= one:
            ceiling = zero
            for j in range(d):
                ceiling += baseline[j]
                for i in range(d):
                    ceiling += max(sums[i, j], zero)
            gap = -math.log1p(-uniform(states, path)) / ceiling
            time, level, chosen = time + gap, uniform(states, path) * ceiling, -1
            for j in range(d):
                rate = baseline[j]
                for i in range(d):
                    sums[i, j] *= math.exp(-decays[i, j] * gap)
                    rate += sums[i, j]
                level -= max(rate, zero)
                if chosen < 0 and level < zero:
                    chosen = j
            if chosen >= 0:
                for j in range(d):
                    sums[chosen, j] += jumps[chosen, j]
                if zero <= time <= one:
                    counts[path, chosen] += 1

    tables = [cuda.to_device(np.array(x)) for x in (model.baseline, *_jumps_and_decays(model))]
    states, counts = random.create_xoroshiro128p_states(n_paths, seed=1), cuda.device_array((n_paths, d), np.int32)

    def draw() -> object:
        thin[-(-n_paths // _THREADS), _THREADS](states, *tables, counts)
        cuda.synchronize()
        return counts

    return draw
