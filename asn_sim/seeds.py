"""Hashes of settings, and the named random streams that are built on them."""

import hashlib
import json
from dataclasses import fields
from typing import Any

import numpy as np


def digest(*parts: object) -> str:
    """Hash records, and values that JSON can hold, whatever the order of their keys."""
    text = json.dumps(parts, sort_keys=True, default=_decisive_fields)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _decisive_fields(record: Any) -> dict[str, Any]:
    """A field at its default is left out, so that a new setting changes no hash.

    So is one that is marked `hash=False`, such as the path of a file whose contents count.
    """
    values = (
        (each, getattr(record, each.name)) for each in fields(record) if each.hash is not False
    )
    return {each.name: value for each, value in values if value != each.default}


def stream(seed: int, purpose: str, *names: str | int) -> np.random.Generator:
    """Start the random stream with this name. No stream depends on the use of another."""
    return np.random.default_rng(int(digest(seed, purpose, *names), 16))
