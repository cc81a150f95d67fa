import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxhawkes.diagnostics import compensator, intensity, log_likelihood, residuals
from tests.diagnostics import cases

HORIZON = 60.0
TIMES, TYPES = cases.awkward_events()
AT = np.concatenate([TIMES[np.inf > TIMES][:150], [-9.0, 0.0, 200.0, 7.015625, 7.015625]])


def everything(model, times=TIMES, types=TYPES, at=AT, horizon=HORIZON):
    return (
        intensity(model, times, types, at),
        compensator(model, times, types, at),
        log_likelihood(model, times, types, horizon),
        residuals(model, times, types),
    )


@pytest.mark.parametrize(
    ("name", "bits"), [("exponential", 64), ("mixture", 32), ("other", 64)]
)  # fmt: skip
def test_agrees_with_the_definitions(name, bits):
    with jax.enable_x64(bits == 64):
        results = everything(cases.model_of(name))
    expected = (
        cases.intensity(name, TIMES, TYPES, AT),
        cases.compensator(name, TIMES, TYPES, AT),
        cases.log_likelihood(name, TIMES, TYPES, HORIZON),
        cases.residuals(name, TIMES, TYPES),
    )
    for result, reference in zip(results, expected, strict=True):
        assert result.dtype == f"float{bits}"
        assert_allclose(result, reference, rtol=1e-9 if bits == 64 else 5e-6, atol=1e-11)
