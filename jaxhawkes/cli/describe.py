"""`jaxhawkes describe`."""

import argparse
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxhawkes.cli import parts
from jaxhawkes.cli.text import in_flags
from jaxhawkes.core.pytrees import as_duration
from jaxhawkes.core.text import amount, counted, paragraph, printable, table, type_labels
from jaxhawkes.errors import HawkesError
from jaxhawkes.io.model_files import read_model_file
from jaxhawkes.io.model_schema import family_of
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import check_stable, spectral_radius, stationary_rates
from jaxhawkes.sampling.plan.planning import make_plan
from jaxhawkes.sampling.simulate import simulate
from jaxhawkes.starts import Ancestral
from jaxhawkes.tilting import tune

_MOST_LINKS = 5
_PILOT_DRAWS = 1e7
_FEWEST_PILOT_PATHS, _MOST_PILOT_PATHS = 100, 10_000


def run(options: argparse.Namespace) -> None:
    file = read_model_file(options.model)
    model, stable = file.model, _is_stable(file.model)
    print(f"{printable(options.model)}: {counted(model.n_types, 'type')}, {family_of(model.kernel)} kernel")
    if file.description:
        print(paragraph(printable(" ".join(file.description.split()))))
    for line in parts.in_words(model):
        print(paragraph(line, "  "))
    verdict = "stable" if stable else "unstable, so it has no stationary rates"
    print(f"\nSpectral radius {spectral_radius(model):.7g}: {verdict}\n")
    print(_types(model, stable), end="\n\n")
    print(*_links(model), sep="\n", end="\n\n")

    # The costs need compiling, so what is known is shown first.
    print(f"Cost of each start, in draws for a path of horizon {options.horizon:g}:", flush=True)
    costs: dict[str, Callable[[], str]] = {
        "ancestral": lambda: _ancestral_cost(model, options.horizon),
        "tilted": lambda: _tilted_cost(model),
    }
    for start, cost in costs.items():
        try:
            text = cost() if stable else "not available. It needs a spectral radius below 1."
        except HawkesError as error:
            text = f"not available. {in_flags(str(error))}"
        print(paragraph(f"  {start:<11}{text}", indent=" " * 13), flush=True)
    print(f"  {'empty':<11}0 without a burn-in, but not stationary")


def _is_stable(model: Hawkes) -> bool:
    try:
        check_stable(model)
    except HawkesError:
        return False
    return True


def _types(model: Hawkes, stable: bool) -> str:
    branching = np.asarray(model.branching)
    columns = {"baseline": np.asarray(model.baseline), "mean children": branching.sum(1)}
    if stable:
        columns["mean cluster size"] = np.linalg.solve(np.eye(model.n_types) - branching, np.ones(model.n_types))
        columns["stationary rate" if model.profile is None else "long-run rate"] = np.asarray(
            stationary_rates(model)
        )
    rows = [
        [label, *(f"{column[i]:.6g}" for column in columns.values())]
        for i, label in enumerate(type_labels(model.names, model.n_types))
    ]
    return table(["type", *columns], rows)


def _links(model: Hawkes) -> Iterator[str]:
    branching, labels = np.asarray(model.branching), type_labels(model.names, model.n_types)
    n_links = int(np.count_nonzero(branching))
    if n_links == 0:
        yield "No event has children: this is a Poisson process."
        return
    yield (
        f"The {_MOST_LINKS} strongest of {n_links:,} links:"
        if n_links > _MOST_LINKS
        else "Links, strongest first:"
    )
    for flat in np.argsort(-branching, axis=None, kind="stable")[: min(n_links, _MOST_LINKS)]:
        source, target = divmod(int(flat), model.n_types)
        yield (
            f"  {source} → {target}: an event of type {labels[source]} has on average "
            f"{branching[source, target]:.6g} children of type {labels[target]}"
        )


def _ancestral_cost(model: Hawkes, horizon: float) -> str:
    plan = make_plan(model, as_duration("horizon", horizon), Ancestral(), math.inf, math.inf)
    n_paths = min(int(_PILOT_DRAWS / (1 + float(plan.events) + float(plan.work))), _MOST_PILOT_PATHS)
    if n_paths < _FEWEST_PILOT_PATHS:
        return f"roughly {float(plan.work):.2g} (an estimate, as a pilot run would take too long)"
    work = simulate(jax.random.key(0), model, horizon, n_paths, progress=False).work
    error = work.std(ddof=1) / math.sqrt(n_paths)
    return f"{amount(work.mean())} (the mean of {n_paths:,} pilot paths, with standard error {error:,.2f})"


def _tilted_cost(model: Hawkes) -> str:
    best = tune(model)
    eta = "the cheapest eta" if best.converged else "the best eta found; the search did not converge"
    return f"{amount(float(best.cost))} (the exact mean at {eta})"
