"""How the user asked for a file to be read, and the choice of its variables."""

from __future__ import annotations

import difflib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from .._runtime.diagnostics import Name, warn


@dataclass(frozen=True)
class Request:
    variables_in_rows: bool = False
    columns: list[str] | None = None
    exclude: list[str] = field(default_factory=list)
    impute: bool = False
    header: bool | None = None
    skip_rows: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def choose(self, names: Sequence[Name]) -> list[int]:
        """The places of the variables to use."""
        places = {str(name): place for place, name in enumerate(names)}
        for name in (*(self.columns or ()), *self.exclude):
            if name not in places:
                close = difflib.get_close_matches(name, places, n=3) or list(places)[:5]
                raise ValueError(
                    f"there is no variable {name!r}; there are {', '.join(map(repr, close))}"
                )
        wanted = dict.fromkeys(places if self.columns is None else self.columns)
        return [places[name] for name in wanted if name not in self.exclude]


def distinct(names: Sequence[Name]) -> list[Name]:
    """An edge list could not tell two variables of one name apart."""
    taken, result, counts = set(names), [], Counter[Name]()
    for name in names:
        counts[name] += 1
        new = name
        if counts[name] > 1:
            while (new := f"{name}.{counts[name]}") in taken:
                counts[name] += 1
            taken.add(new)
        result.append(new)
    if renamed := [new for new, old in zip(result, names) if new != old]:
        warn(f"{len(renamed)} repeated names got a number, such as {renamed[0]!r}")
    return result
