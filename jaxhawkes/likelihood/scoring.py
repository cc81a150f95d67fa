"""The one place that chooses a likelihood for a model."""

from jaxhawkes.core.combinations import refuse_conflicts
from jaxhawkes.errors import HawkesError
from jaxhawkes.likelihood.counts import StepLikelihood
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inhibited.clipped import ClippedLikelihood
from jaxhawkes.likelihood.inputs import checked_marks
from jaxhawkes.likelihood.interface import Likelihood, float64, in_float64
from jaxhawkes.likelihood.linear import LinearLikelihood
from jaxhawkes.likelihood.network import NetworkLikelihood
from jaxhawkes.likelihood.places.sampled import SampledLikelihood
from jaxhawkes.model import Hawkes, check_model


def likelihood_for(model: Hawkes, data: Data) -> Likelihood:
    """For a given model, after checking that it can score these events."""
    with float64():
        check_model(model)
        if model.n_types != len(data.counts):
            raise HawkesError(
                f"The model has {model.n_types} types and the events have {len(data.counts)}; they must agree."
            )
        if (model := in_float64(model)).marks is not None:
            checked_marks(model, data.times, data.types, data.marks)
        if model.marks is None or not len(data.times):
            model, data = model._replace(marks=None), data._replace(marks=None)
        return choose_likelihood(model, data)


def choose_likelihood(model: Hawkes, data: Data, *, signed: bool = False, smooth: bool = False) -> Likelihood:
    """With `signed`, negative branching is inhibition. With `smooth`, the background comes from the events."""
    if data.weights is not None:
        return StepLikelihood(model, data)
    inhibits = signed or model.inhibition is not None
    if model.space is not None:
        refuse_conflicts("places", "inhibition" * inhibits)
        return SampledLikelihood(model, data.within(model.space.region), smooth=smooth)
    if inhibits:
        return ClippedLikelihood(model, data._replace(places=None))
    kind = NetworkLikelihood if NetworkLikelihood.suits(model, data) else LinearLikelihood
    return kind(model, data._replace(places=None))
