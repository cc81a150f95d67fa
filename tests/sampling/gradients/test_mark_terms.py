"""The quick forms of the laws of marks have the gradients of their public methods."""

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.sampling.gradients.mark_terms import MarkTerms, terms_of
from tests.drawing import quick_jit


@pytest.mark.parametrize(
    "law", [jh.GutenbergRichter([2.3, 1.0], 0.8, 2.0, [np.inf, 5.0]), jh.ParetoMarks(3.0, [1.0, 2.0], 1.5, 9.0)]
)
@pytest.mark.thorough
def test_magnitudes(law):
    types, marks = np.int32([0, 1, 1]), np.float32([2.5, 3.0, 4.5])

    def total(law, terms_of):
        terms = terms_of(law)
        parts = terms.impact(types, marks), terms.log_impact(types, marks), terms.log_density(types, marks)
        return (parts[0] + 2 * parts[1] + 5 * parts[2]).sum()

    quick, plain = quick_jit(lambda law: [jax.grad(total)(law, form) for form in (terms_of, MarkTerms)])(law)
    for found, expected in list(zip(*map(jax.tree.leaves, (quick, plain)), strict=True))[:2]:
        np.testing.assert_allclose(found, expected, 1e-4)
