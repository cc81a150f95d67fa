"""The library's arguments as flags. A message names one in backticks, or begins with it."""

import ast
import re
import shlex

_SAME_NAME = """time type mark path count place start end unit min_mark begin exclude resolution l1 marks profile
    spread background region inhibition stationary max_events max_work burn_in first_path day_first
    branching_profile covariates links tied"""
_FLAGS = {name: "--" + name.replace("_", "-") for name in _SAME_NAME.split()}
_FLAGS |= {"n_paths": "--paths", "initial": "--kernel", "key": "--seed", "fit.model": "--exact"}
_FALSE = {"day_first": "--month-first", "stationary": "--no-stationary"}
_ARGUMENT = re.compile(r"`(?P<name>[\w.]+)(?:=(?P<value>[^`]*))?`|^(?P<subject>\w+)(?= is )")


def in_flags(message: str) -> str:
    """The message in the words of the command line.

    >>> in_flags("unit is 'x'. Give `initial='gamma'`, `type=False` or `start=Empty()`; see `help`.")
    "--unit is 'x'. Give --kernel gamma, --type none or --start empty; see `help`."
    """
    return _ARGUMENT.sub(_as_flag, message)


def _as_flag(found: re.Match[str]) -> str:
    name, value = found["name"] or found["subject"], found["value"]
    if name not in _FLAGS:
        return found[0]
    if value in (None, "", "True"):
        return _FLAGS[name]
    if value in ("False", "()"):
        return _FALSE.get(name, f"{_FLAGS[name]} none")
    if name == "start" and value.endswith("()"):
        return f"--start {value.removesuffix('()').lower()}"
    try:
        literal = ast.literal_eval(value)
    except (ValueError, SyntaxError):  # Only Python can give it.
        return found[0]
    if not isinstance(literal, list | tuple):
        return f"{_FLAGS[name]} {shlex.quote(literal) if isinstance(literal, str) else value}"
    # Spans repeat the flag. A comma tells a list of one from a number.
    rows = literal if all(isinstance(row, list | tuple) for row in literal) else [literal]
    return " ".join(
        f"{_FLAGS[name]} {shlex.quote(','.join(map(str, row)) + ',' * (len(row) == 1))}" for row in rows
    )
