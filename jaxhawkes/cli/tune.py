"""`jaxhawkes tune`."""

import argparse

import numpy as np

from jaxhawkes.cli.outputs import picture
from jaxhawkes.core.text import printable, table, type_labels
from jaxhawkes.io import load_model
from jaxhawkes.tilting import max_tilt, tune


def run(options: argparse.Namespace) -> None:
    model = load_model(options.model)
    with picture(options.plot, 6.4, 4.4) as figure:
        best = tune(model)
        etas, limits = np.asarray(best.eta), np.asarray(max_tilt(model))
        if figure is not None:
            from jaxhawkes import plot

            plot.complexity(model, ax=figure.subplots())
    rows = zip(
        type_labels(model.names, model.n_types),
        map("{:.6g}".format, etas),
        map("{:.6g}".format, limits),
        strict=True,
    )
    print(f"{printable(options.model)}: the cheapest eta for the tilted start\n")
    print(table(["immigrant type", "eta", "limit of eta"], rows))
    print(f"\nCost X(eta): {float(best.cost):,.8g} draws a path")
    if not best.converged:
        print("The search did not converge, so a cheaper eta may exist. Paths are exact for any valid eta.")
    if options.plot is not None:
        print(f"Wrote {printable(options.plot)}.")
