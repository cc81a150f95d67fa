"""`jaxhawkes fit`, and what `backtest` shares with it."""

import argparse
import dataclasses

import numpy as np

from jaxhawkes.cli import check, forecast, links, outputs, reading
from jaxhawkes.cli.flags import in_flags
from jaxhawkes.cli.values import Box
from jaxhawkes.core.text import paragraph
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.inference import checking
from jaxhawkes.inference.fitting import Fit, fit
from jaxhawkes.io import save_model
from jaxhawkes.io.model_schema import kernel_from_table
from jaxhawkes.space.projection import project_outline

FLAGS = (
    *("kernel", "marks", "profile", "branching_profile", "covariates", "l1", "inhibition"),
    *("spread", "background", "region", "stationary", "exclude", "links", "tied"),
)
"""Those that say what to fit, and how."""


def run(options: argparse.Namespace) -> None:
    forecast.check_places(options, options.spread is not None)
    for flag in ("table", "csep", "from_path"):
        if getattr(options, flag) is not None and options.horizon is None:
            raise HawkesError(
                f"--{flag.replace('_', '-')} belongs to a forecast; add one, as in --forecast '7 days'."
            )
    with forecast.open_files(options) as files:
        outputs.check_apart(options, out=options.out, table=options.table, **{"links-out": options.links_out})
        outputs.check_writable(options.out)
        outputs.check_writable(options.links_out)
        events = events_to_fit(options)
        if options.horizon is not None:
            events.clock.span_of(options.horizon, "--forecast")  # A mistake is best seen before the fit.
        found = fit_of(options, events, options.begin)
        # A fit may have taken long, so it is saved and shown even if its forecast is then refused.
        if options.out is not None:
            save_model(found, options.out)
        with outputs.output(options.links_out) as file:
            if file is not None:
                links.write_links(file, found.links)
        checked = checking.check(found, events, **check.window_of(options))
        remedies = (paragraph(in_flags(" ".join(found.remedies))),) if found.remedies else ()
        reworded = dataclasses.replace(found, message=paragraph(in_flags(found.message)), remedies=remedies)
        shown = reworded.table() if options.full else str(reworded).replace("table() has all", "--full lists all")
        print(f"\n{shown}\n\n{check.in_words(checked)}", flush=True)
        ahead = None if options.horizon is None else forecast.forecast_of(options, found, events, files)
        if files.plot is not None:
            from jaxhawkes.plot import draw_together

            shown_fit = [] if found.model.branching_profile is None else [found]
            draw_together(files.plot, [*shown_fit, checked, *([] if ahead is None else [ahead])])
        if files.map is not None:
            from jaxhawkes.plot import draw_maps

            draw_maps(files.map, found.model, events, found.immigrant_chances, ahead)
    report = ("" if ahead is None else f"\n\n{forecast.in_words(options, ahead)}") + forecast.closing_line(options)
    if report := report + outputs.closing_line(options.links_out):
        print(report.removeprefix("\n"))


def events_to_fit(options: argparse.Namespace) -> Events:
    """The fit may take a while, so this prints what was read: a wrong column is best seen before it."""
    if options.mark and options.marks is None and options.min_mark is None:
        raise HawkesError("--mark names a column of marks; add their law, such as --marks gutenberg_richter.")
    for flag in ("region", "background"):
        if getattr(options, flag) is not None and options.spread is None:
            raise HawkesError(
                f"--{flag} belongs to a model with places; add their spread, as in --spread power_law."
            )
    rows = reading.read_rows(options, marked=options.marks is not None, placed=options.spread is not None)
    events = reading.with_resolution(reading.events_in(rows, options, options.unit), options)
    if options.marks is not None and events.marks is None:
        raise HawkesError(f"--marks needs a mark for each event; name their column in {options.file} with --mark.")
    print(reading.report(options, rows, events), flush=True)
    return events if options.marks is not None else dataclasses.replace(events, marks=None)


def fit_of(options: argparse.Namespace, events: Events, begin: float | str | None) -> Fit:
    given = {flag: value for flag in FLAGS if (value := getattr(options, flag)) is not None}
    if "region" in given:
        given["region"] = _outline(options.region, events.centre)
    if "links" in given:
        given["links"] = links.links_of(options.links, events)
    if "tied" in given:
        given["tied"] = links.ties_of(options.tied, events.n_types)
    if isinstance(options.kernel, dict):
        given |= {"kernel": kernel_from_table(options.kernel, "--kernel"), "fixed": "kernel"}
    if options.resolution == 0:
        events, given["resolution"] = dataclasses.replace(events, resolution=None), 0
    return fit(events, given.pop("kernel", None), begin=begin, **given)


def _outline(region: Box | list[tuple[float, float]], centre: tuple[float, float] | None) -> np.ndarray:
    """In the places' coordinates. A box in degrees runs east from WEST to EAST, however far that is."""
    if not isinstance(region, Box):
        return np.array(region) if centre is None else project_outline(np.array(region), centre)
    west, east, (south, north) = *region[:2], sorted(region[2:])
    if centre is None:
        return np.array([(west, south), (east, south), (east, north), (west, north)])
    width = (east - west) % 360
    if not width or ((centre[0] + 180 - west) % 360 <= width and south <= -centre[1] <= north):
        raise HawkesError(
            f"--region runs {width or abs(east - west):g} degrees east from {west:g} to {east:g}. A map cannot "
            "hold a box that is empty, closes round the globe, or reaches the point 180 degrees from the events' "
            "centre. Give it as WEST,EAST,SOUTH,NORTH, or leave it out."
        )
    longitudes = (np.linspace(west, west + width, 2 + int(width // 45)) + 180) % 360 - 180
    return project_outline(
        np.array([(x, south) for x in longitudes] + [(x, north) for x in longitudes[::-1]]), centre
    )
