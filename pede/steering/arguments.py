"""The arguments of `pede.solve` as settings."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np

from ..mpdef import Floats
from ..mpmod import InputFile, ParameterLines, Settings
from ..mptext import printable, quoted, refusal
from . import filenames
from .declaration import Keyword
from .draft import Draft
from .keywords import KEYWORDS
from .matching import suggestion
from .reader import read_with_listed
from .remarks import located
from .tables import FormTable, check_labels, refuse_first

TABLES = {
    "parameters": "{label: (value, presigma)}",
    "constraints": "[(value, {label: factor})]",
    "measurements": "[(value, sigma, {label: factor})]",
    "comments": "{label: text}",
    "fixed": "[label, ...]",
}
NAMES = {name: keyword for name, keyword in KEYWORDS.items() if not keyword.in_files_only}


def settings_from(source: Any, /, **keywords: Any) -> Settings:
    """Read `source`: a file, Records, a (source, weight) pair or a list of these. `keywords` win over its text."""
    for name in keywords:
        if name.lower() not in NAMES and name.lower() not in TABLES:
            hint = suggestion(name, [*TABLES, *(keyword.name for keyword in NAMES.values())])
            raise TypeError(f"solve() got an unexpected keyword argument {name!r}.{hint}")
    given = {name.lower(): value for name, value in keywords.items()}
    draft = Draft(Settings())
    for each in sources_in(source):
        add_source(draft, *(each if is_weighted(each) else (each, None)))
    for name, value in given.items():
        if name in NAMES:
            with located(f"argument {name}"):
                apply_argument(draft, NAMES[name], value)
        elif not is_off(value):
            add_table(draft, name, value)
    settings = draft.finish()
    if "weightedcons" in given:  # an argument has no position, so it holds for all constraints
        settings.constraints.weighted[:] = settings.iwcons > 0
    return settings


def is_off(value: Any) -> bool:
    return value is None or value is False


def is_path(source: Any) -> bool:
    return isinstance(source, str | bytes | os.PathLike)


def is_weighted(source: Any) -> bool:
    return isinstance(source, tuple | list) and len(source) == 2 and isinstance(source[1], int | float | np.number)


def is_records(source: Any) -> bool:
    from ..records import Records

    return isinstance(source, Records)


def sources_in(source: Any) -> Iterable[Any]:
    alone = is_path(source) or is_weighted(source) or is_records(source) or not isinstance(source, Iterable)
    return [source] if alone else source


def add_source(draft: Draft, source: Any, weight: float | None) -> None:
    if not is_path(source) and not is_records(source):
        raise TypeError(f"A source is a path, Records or a (source, weight) pair, not {type(source).__name__}.")
    name = os.fsdecode(source) if is_path(source) else f"<records {len(draft.settings.files) + 1}>"
    checked = filenames.checked_weight(1.0 if weight is None else weight, name)
    if not is_path(source):
        draft.settings.files.append(InputFile(source, name, checked))
    elif filenames.is_text_file(name):
        if weight is not None:
            raise refusal(f"{quoted(name, 4096)} is a text file and cannot have a weight. Weight the binary files.")
        read_with_listed(name, draft)
    elif os.path.exists(name):
        draft.add_binary(name, checked)
    else:
        raise filenames.not_found(name)


def as_numbers(items: Any) -> Floats:
    """Raises TypeError or ValueError unless all items are real numbers."""
    array = np.array(items)
    if array.dtype.kind not in "biuf" and not all(isinstance(item, int | float) for item in array.flat):
        raise TypeError
    return array.astype(float)


def apply_argument(draft: Draft, keyword: Keyword, value: Any) -> None:
    value = value.tolist() if hasattr(value, "tolist") else value  # NumPy scalars and arrays
    if is_off(value) or (not keyword.arguments and not keyword.text and isinstance(value, int) and value == 0):
        draft.switch_off(keyword)
        return
    several = isinstance(value, Sequence | Set) and not is_path(value)
    items = [] if value is True or keyword.unused else list(value) if several else [value]
    text = os.fsdecode(items.pop(0)) if keyword.text and items and is_path(items[0]) else ""
    try:
        numbers = as_numbers(items)
    except (TypeError, ValueError, OverflowError):
        numbers = np.zeros((0, 0))
    most = len(items) if keyword.repeats else len(keyword.arguments) or not keyword.text
    if numbers.ndim != 1 or len(numbers) > most or (keyword.name == "method" and not text):
        raise refusal(f"{quoted(repr(value))} does not fit `{keyword.usage}`.")
    draft.apply(keyword, numbers.tolist(), text, f"argument {keyword.name}")


def add_table(draft: Draft, name: str, table: Any) -> None:
    try:
        if name == "parameters" and isinstance(table, ParameterLines):
            draft.settings.earlier = table
        elif name == "fixed":
            listed = [table] if isinstance(table, int | np.integer) else list(getattr(table, "flat", table))
            if np.array(listed).dtype == bool:
                raise TypeError  # a mask, such as Result.fixed
            draft.settings.fixed_labels = as_labels(listed, name).astype(np.int32)
        elif name == "parameters":
            add_parameters(draft, table)
        elif name == "comments":
            labels = as_labels(table.keys(), name).astype(int).tolist()
            texts = (" " + printable(str(text)) for _, text in table.items())  # as after a label in a file
            draft.settings.comments.update(zip(labels, texts, strict=True))
        else:
            add_forms(getattr(draft, name), name, list(table))
    except (TypeError, ValueError, AttributeError, OverflowError):
        raise refusal(f"argument {name} must have the form {TABLES[name]}.") from None


def as_labels(keys: Iterable[Any], name: str) -> Floats:
    def place(_: int) -> str:
        return f"argument {name}"

    given = list(keys)
    labels = as_numbers(given).reshape(len(given))
    check_labels(labels, place)
    refuse_first((labels < 1) | (labels % 1 != 0), place, "label {} is not a positive integer.", labels)
    return labels


def add_parameters(draft: Draft, table: Mapping[int, Any]) -> None:
    """These replace what files say about a label, zeros included."""
    labels = as_labels(table.keys(), "parameters")
    numbers = as_numbers([pair for _, pair in table.items()]).reshape(len(labels), 2)
    draft.parameters.forget(labels)
    draft.parameters.add("argument parameters, label", labels.astype(np.int64), np.vstack([labels, numbers.T]))


def add_forms(table: FormTable, name: str, forms: list[Any]) -> None:
    """Each form is its value, its sigma if it is a measurement, and then its terms."""
    measured = name == "measurements"
    heads = as_numbers([head for *head, _ in forms]).reshape(len(forms), 1 + measured)
    terms = [list(each.items()) for *_, each in forms]  # a pandas Series has items(), but iterates over its values
    labels = as_labels((label for each in terms for label, _ in each), name)
    factors = as_numbers([factor for each in terms for _, factor in each]).reshape(len(labels))
    rows = len(table.origins) + np.repeat(np.arange(len(forms)), np.array([len(each) for each in terms], int))
    sigmas = heads[:, 1] if measured else np.zeros(len(forms))
    table.add_rows(f"argument {name}, item", np.arange(len(forms)), heads[:, 0], sigmas, np.zeros(len(forms), bool))
    table.add_terms(rows, labels, factors, lambda at: table.origins[rows[at]])
