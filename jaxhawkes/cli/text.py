"""The library's messages in the words of the command line."""

import re

# The library's messages name Python's arguments. Longer phrases come first.
_FLAGS = {
    r"Empty\(\) and History take": "--start empty takes",
    r"History and Empty can still sample it": "`forecast` and `sample --start empty` can still draw from it",
    r", fix a parameter, or give another initial": "",
    r"Fix them, or choose a simpler model": "Choose a simpler model",
    r"give a Hawkes with such marks as initial": "fit it in Python",
    r"(start from )?Empty\(\) or History": "use --start empty",
    r"use Hawkes\.from_exponential": "divide each by its decay",
    r"tune\(model\)\.eta": "the eta from `jaxhawkes tune`",
    r"max_tilt\(model\)": "the limit from `jaxhawkes tune`",
    r"(start=)?Ancestral\(\)": "--start ancestral",
    r"(start=)?Tilted\(\)": "--start tilted without --eta",
    r"under Tilted": "under --start tilted",
    r"(start=)?Empty\(\)": "--start empty",
    r"one key has": "one seed has",
    r"Use another key": "Use another --seed",
    r" or split the batch": "",
    r"day_first=True": "--day-first",
    r"day_first=False": "--month-first",
    r"(?<![\w/\\.'-])(type|mark|path|count)=False": r"--\1 none",
    r"(?<![\w/\\.'-])(time|type|mark|path|count|place|start|end|unit|begin|resolution|l1)=(?=[\d'\"-])": r"--\1 ",
    r"(?<![\w/\\.'-])(marks?|count|place|start|end|begin|resolution|spread|region)=(?=[ .,;]|$)": r"--\1",
    r"(?<![\w/\\.'-])(marks|spread|background|profile)=['\"](\w+)['\"]": r"--\1 \2",
    r"(?<![\w/\\.'-])initial=['\"](\w+)['\"]": r"--kernel \1",
    r"(?<![\w/\\.'-])inhibition=True": "--inhibition",
    r"\b([Gg]ive) (begin|end|resolution)\b(?=[,.])": r"\1 --\2",
    r'fit "(\w+)"': r"give --kernel \1",
    r"with an end for each path": "with an --end for each path",
    r"give the events --resolution": "give --resolution",
    r"Try the kernel ": "Try --kernel ",
    r"Check the column of types": "Check --type",
    r"Forecast from fit\.model, without it": "Give --exact to do without it",
    r"\b([Gg]ive|Check) start and end": r"\1 --start and --end",
    r"(?<![\w/\\.'-])(start|end|unit) is (?=')": r"--\1 is ",
}
_ARGUMENTS = {
    "max_events": "--max-events",
    "max_work": "--max-work",
    "burn_in": "--burn-in",
    "first_path": "--first-path",
    "min_mark": "--min-mark",
    "n_paths": "--paths",
}
# The word alone, not as part of a file's name or of a quoted key.
_ARGUMENT = re.compile(rf"(?<![\w/\\.'-])({'|'.join(_ARGUMENTS)})(=|(?![\w/\\:']|\.\w))")


def in_flags(message: str) -> str:
    """A message of the library in the words of the command line."""
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)
    return _ARGUMENT.sub(lambda found: _ARGUMENTS[found[1]] + (" " if found[2] else ""), message)
