"""The public calls from one process to the next."""

import pytest

from tests.backend.tiny import output_of, start_python

pytestmark = pytest.mark.thorough

LISTENING = """
import hashlib, jax, numpy as np, jaxhawkes as jh

key, compiled, settings = jax.random.key(0), [], jax.config.values


def listen(event, seconds, **details):
    if event.endswith("backend_compile_duration"):
        compiled.append(details["fun_name"])


jax.monitoring.register_event_duration_secs_listener(listen)
"""


def test_the_next_process_compiles_nothing_and_draws_the_same(folder):
    code = f"""{LISTENING}
model = jh.load_model("paper_2d")
drawn = [
    jh.simulate(key, model, 5.0, 100).times,
    jh.simulate(key, model, 5.0, start=jh.History([-1.0], [0])).times,
    jh.sample(key, model, 5.0).times,
    jh.sample_counts(key, model, [0.0, 1.0, 5.0]).values,
]
digest = hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in drawn)).hexdigest()
print(settings.items() <= jax.config.values.items(), digest, *compiled)
"""
    first, second = (output_of(start_python(code)) for _ in range(2))
    assert first[0] == "True" and first[2:]
    assert second == first[:2]


def test_an_edited_kernel_is_never_served_old_code(folder):
    def run(factor):
        code = f"""{LISTENING}
FACTOR = {factor}


class Fixed(jh.Kernel):
    delay: jax.Array

    def sample(self, key):
        return FACTOR * self.delay


events = jh.simulate(key, jh.Hawkes(1.0, 0.5, Fixed(0.25)), 50.0, genealogy=True)
children = events.parents >= 0
(delay,) = set((events.times[children] - events.times[events.parents[children]]).round(3))
print(delay, *compiled)
"""
        delay, *compiled = output_of(start_python(code))
        return float(delay), "jit(_draw)" in compiled

    assert [run(1), run(3), run(1)] == [(0.25, True), (0.75, True), (0.25, False)]
