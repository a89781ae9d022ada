"""Nested dataclasses and arrays as JSON and NumPy's .npz: storage that holds no pickle."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np


def write_archive(file: IO[bytes], content: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"array{len(arrays)}"] = value
            return {"$array": name}
        if is_dataclass(value):
            return {
                "$class": type(value).__name__,
                **{field.name: getattr(value, field.name) for field in fields(value)},
            }
        return value.item()

    text = json.dumps(content, default=encode)
    np.savez(file, content=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_archive(path: Path, classes: Iterable[type], migrate: Callable[[Any], Any]) -> dict[str, Any]:
    """`migrate` gets the plain JSON first. Only `classes` are ever built, from the fields that they still have."""
    known = {kind.__name__: kind for kind in classes}
    with np.load(path, allow_pickle=False) as arrays:

        def decode(item: dict[str, Any]) -> Any:
            if "$array" in item:
                return arrays[item["$array"]]
            if "$class" not in item:
                return item
            kind = known[item["$class"]]
            return kind(**{field.name: item[field.name] for field in fields(kind) if field.name in item})

        plain = migrate(json.loads(arrays["content"].tobytes()))
        content: dict[str, Any] = json.loads(json.dumps(plain), object_hook=decode)
        return content
