"""Markdown."""

from collections.abc import Iterator, Sequence

from experiments.benchmark.processes import Settings, Timing


def shown(number: float, unit: str = "") -> str:
    return (f"{number:,.0f}" if number >= 100 else f"{number:.3g}") + unit


def ratio_of(first: Timing, second: Timing) -> str:
    """Of two medians of one race, with the least and the greatest ratio of a round."""
    ratios = [a / b for a, b in zip(first.rounds, second.rounds, strict=True)]
    return f"**{shown(first.each / second.each, '×')}** ({shown(min(ratios))} to {shown(max(ratios))})"


def line(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def heading(labels: Sequence[str], figures: Sequence[str]) -> str:
    return f"{line(*labels, *figures)}\n|{'---|' * len(labels)}{'---:|' * len(figures)}"


def heading_beside(settings: Settings, change: str = "time over the earlier release's") -> str:
    """The heading for the rows of `beside`."""
    earlier = ["earlier release", change] if settings.checkouts[1:] else []
    return heading(["measure"], ["figure", *earlier])


def beside(measure: str, figures: Sequence[float], unit: str, times: Sequence[float] = ()) -> str:
    """A figure of each checkout. A ratio worsens when its base gets quicker, so the `times` are compared too."""
    change = [shown(times[0] / times[1], "×") if times else ""] if figures[1:] else []
    return line(measure, *(shown(figure, unit) for figure in figures), *change)


def titled(title: str, method: str) -> Iterator[str]:
    yield from (f"## {title}", "", method, "")
