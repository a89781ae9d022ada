"""From a word as typed to the keyword or method that it means."""

from __future__ import annotations

import re

from ..mpdef import Code, PedeError
from ..mpmod import METHODS
from ..mptext import quoted, resembles
from ..wording import suggestion
from .declaration import Keyword
from .keywords import KEYWORDS, PRECEDENCE

NEGATION = re.compile(r"^\W*(?:no|un|don'?t|disable)|without|off$")
OLD_METHODS = {"sparseGMRES": "sparseMINRES", "fullGMRES": "fullMINRES", "cholesky": "decomposition"}


def find_keyword(word: str) -> Keyword | None:
    word = word.lower()
    if word in KEYWORDS:
        return KEYWORDS[word]
    name = next((name for name in PRECEDENCE.split() if resembles(word, name)), "")
    return KEYWORDS.get("wconstraint" if name == "constraint" and word.startswith("w") else name)


def negates(word: str, keyword: Keyword) -> bool:
    """`noglobalcorr` resembles `globalcorr`, and `feasiblestart` resembles `nofeasiblestart`."""
    word, name = word.lower(), keyword.name.lower()
    if name.startswith("no"):
        return word.startswith(name[2:4])
    return bool(NEGATION.search(word)) and not (name.endswith("of") and word.endswith("off"))


def find_method(name: str) -> str | None:
    """A key of METHODS or of OLD_METHODS. Of the Fortran's methods that a misspelling resembles, the last wins."""
    fortran = [each for each, method in METHODS.items() if method.metsol < 10]
    names = [*reversed(fortran), *(each for each in METHODS if each not in fortran), *OLD_METHODS]
    exact = (each for each in names if each.lower() == name.lower())
    return next(exact, None) or next((each for each in names if resembles(name, each)), None)


def unknown_method(place: str, name: str) -> PedeError:
    hint = suggestion(name, METHODS, 0.4, 2)
    message = f"{place}: unknown method {quoted(name)}.{hint} The methods are {', '.join(METHODS)}."
    return PedeError(Code.UNKNOWN_METHOD, message)
