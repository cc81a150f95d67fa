"""`jaxhawkes describe`."""

import argparse
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxhawkes.cli import parts
from jaxhawkes.cli.busiest import types_to_list
from jaxhawkes.cli.flags import in_flags
from jaxhawkes.core.pytrees import as_duration
from jaxhawkes.core.sparse import Sparse
from jaxhawkes.core.text import amount, paragraph, plural, printable, table, type_labels
from jaxhawkes.errors import HawkesError
from jaxhawkes.io.model_files import read_model_file
from jaxhawkes.io.model_schema import family_of
from jaxhawkes.model import Hawkes, at_greatest
from jaxhawkes.moments.progeny import geometric_sum_on_host
from jaxhawkes.moments.rates import check_stable, spectral_radius, stationary_rates
from jaxhawkes.sampling.limits import MAX_WORK
from jaxhawkes.sampling.planning import make_plan, stationary_refusal
from jaxhawkes.sampling.simulate import simulate
from jaxhawkes.starts import Ancestral
from jaxhawkes.tilting import tune

_MOST_LINKS = 5
_PILOT_DRAWS = 1e7
_FEWEST_PILOT_PATHS, _MOST_PILOT_PATHS = 100, 10_000


def run(options: argparse.Namespace) -> None:
    file = read_model_file(options.model)
    model, linear = file.model, file.model._replace(inhibition=None)
    if model.branching_profile is not None:
        linear = at_greatest(linear, -math.inf, math.inf)[0]
    stable, horizon = _is_stable(linear), parts.horizon_of(model, options.horizon)
    print(f"{printable(options.model)}: {plural(model.n_types, 'type')}, {family_of(model.kernel)} kernel")
    if file.description:
        print(paragraph(printable(" ".join(file.description.split()))))
    for line in parts.in_words(model):
        print(paragraph(line, "  "))
    verdict = "stable" if stable else "unstable, so it has no stationary rates"
    if file.covariance is not None:
        print(f"The file holds the error of {plural(len(file.covariance.entries), 'fitted parameter')}")
    if model.inhibition is not None:
        print("\nWithout its inhibition, which can only lower these figures:", end="")
    if model.branching_profile is not None:
        print("\nAt the greatest factors of the branching's profile:", end="")
    print(f"\nSpectral radius {spectral_radius(linear):.7g}: {verdict}\n")
    print(_types(linear, stable), end="\n\n")
    print(*_links(model), sep="\n", end="\n\n")

    # The costs need compiling, so what is known is shown first.
    print(f"Cost of each start, in draws for a path of horizon {horizon:g}:", flush=True)
    costs: dict[str, Callable[[], str]] = {
        "ancestral": lambda: _ancestral_cost(model, horizon),
        "tilted": lambda: _tilted_cost(model),
    }
    if model.inhibition is not None:
        costs = {"stationary": lambda: _coupling_cost(model, horizon)}
    for start, cost in costs.items():
        try:
            text = cost() if stable else "not available. It needs a spectral radius below 1."
        except HawkesError as error:
            text = f"not available. {in_flags(str(error))}"
        print(paragraph(f"  {start:<11}{text}", indent=" " * 13), flush=True)
    empty = "0" if model.inhibition is None else "only the path's own"
    print(f"  {'empty':<11}{empty} without a burn-in, but not stationary")


def _is_stable(model: Hawkes) -> bool:
    try:
        check_stable(model)
    except HawkesError:
        return False
    return True


def _types(model: Hawkes, stable: bool) -> str:
    links, listed, labels = Sparse(model.branching), types_to_list(model), type_labels(model.names, model.n_types)
    columns = {"baseline": np.asarray(model.baseline), "mean children": links.to_scipy().sum(1)}
    if stable:
        columns["mean cluster size"] = geometric_sum_on_host(model.branching, np.ones(model.n_types))
        columns["stationary rate" if model.profile is None else "long-run rate"] = np.asarray(
            stationary_rates(model)
        )
    rows = [[labels[i], *(f"{column[i]:.6g}" for column in columns.values())] for i in listed]
    return f"The {len(listed)} busiest types:\n" * (len(listed) < model.n_types) + table(["type", *columns], rows)


def _links(model: Hawkes) -> Iterator[str]:
    branching, labels = Sparse(model.branching), type_labels(model.names, model.n_types)
    most = "" if model.inhibition is None else "at most "
    n_links = int(np.count_nonzero(branching.weights))
    if model.inhibition is not None:
        for source, target, weight in _strongest(Sparse(model.inhibition.weights)):
            yield f"Type {labels[source]} inhibits type {labels[target]}: weight {weight:.6g}"
    if n_links == 0:
        yield "No event has children" + (": this is a Poisson process." if model.inhibition is None else ".")
        return
    yield (
        f"The {_MOST_LINKS} strongest of {n_links:,} links:"
        if n_links > _MOST_LINKS
        else "Links, strongest first:"
    )
    for source, target, weight in _strongest(branching):
        yield (
            f"  {source} → {target}: an event of type {labels[source]} has on average {most}"
            f"{weight:.6g} children of type {labels[target]}"
        )


def _strongest(links: Sparse) -> Iterator[tuple[int, int, float]]:
    weights = np.asarray(links.weights)
    for k in np.argsort(-weights, kind="stable")[: min(np.count_nonzero(weights), _MOST_LINKS)]:
        yield int(links.sources[k]), int(links.targets[k]), weights[k]


def _coupling_cost(model: Hawkes, horizon: float) -> str:
    if (refusal := stationary_refusal(model)) is not None:
        raise HawkesError(refusal)
    return _pilot(model, horizon, _FEWEST_PILOT_PATHS, 10 * _PILOT_DRAWS) + ", for the whole path"


def _ancestral_cost(model: Hawkes, horizon: float) -> str:
    arguments = model, as_duration("horizon", horizon), Ancestral(), math.inf, math.inf
    plan = make_plan(*arguments, key=jax.random.key(0)).expected
    n_paths = min(int(_PILOT_DRAWS / (1 + float(plan.events) + float(plan.work))), _MOST_PILOT_PATHS)
    if n_paths < _FEWEST_PILOT_PATHS:
        return f"roughly {float(plan.work):.2g} (an estimate, as a pilot run would take too long)"
    return _pilot(model, horizon, n_paths, MAX_WORK)


def _pilot(model: Hawkes, horizon: float, n_paths: int, max_work: float) -> str:
    work = simulate(jax.random.key(0), model, horizon, n_paths, max_work=max_work, progress=False).work
    error = work.std(ddof=1) / math.sqrt(n_paths)
    return f"{amount(work.mean())} (the mean of {n_paths:,} pilot paths, with standard error {error:,.2f})"


def _tilted_cost(model: Hawkes) -> str:
    if model.is_sparse:
        return "not available for a sparse branching"
    best = tune(model)
    eta = "the cheapest eta" if best.converged else "the best eta found; the search did not converge"
    return f"{amount(float(best.cost))} (the exact mean at {eta})"
