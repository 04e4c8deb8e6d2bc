"""Pickles hold public names and plain data only, so that private code stays free to move."""

from __future__ import annotations

from .compat import State, upgraded

VERSION, VERSION_KEY = 3, "pickle_version"


def versioned(state: State) -> State:
    return {**state, VERSION_KEY: VERSION}


def current(kind: str, state: State) -> State:
    """Upgrade a pickled state to the current version, or refuse one from a newer release."""
    state = dict(state)
    version = state.pop(VERSION_KEY, 1)
    if version > VERSION:
        raise ValueError(f"this {kind} was pickled by a newer concord_torch; upgrade concord_torch")
    return upgraded(kind, state) if version == 1 else state
