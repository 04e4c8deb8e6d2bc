"""A tester as the flat contents of a file or a pickle. docs/inference.md specifies them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from .._base.runtime.precision import moved
from .conditioning import AllOthers, Neighbourhoods
from .correlations import CompleteCases, Pairwise, Pearson
from .significance import Tester
from .variance import Bartlett, Independent, Jackknife, Measures

Contents = dict[str, Any]

ESTIMATORS = {"pearson": Pearson, "complete cases": CompleteCases, "pairwise": Pairwise}
VARIANCES = {"independent": Independent, "bartlett": Bartlett, "jackknife": Jackknife}
TESTER_FIELDS = ("least_p", "rank_noise", "min_size", "n_parts")


def of_tester(tester: Tester) -> Contents:
    own = {name: getattr(tester, name) for name in TESTER_FIELDS}
    return own | of_conditioning(tester.conditioning)


def of_conditioning(conditioning: AllOthers | Neighbourhoods) -> Contents:
    if isinstance(conditioning, AllOthers):
        return {f"measures.{k}": v for k, v in conditioning.measures._asdict().items()}
    return {
        "neighbours": conditioning.neighbours,
        "is_screened": conditioning.is_screened,
        **_of_choice("correlations", conditioning.correlations, ESTIMATORS),
        **_of_choice("sampling", conditioning.variance, VARIANCES),
    }


def tester_from(contents: Mapping[str, Any]) -> Tester:
    if "blur" in contents:
        contents = from_version_1(contents)
    return Tester(conditioning_from(contents), *(contents[name] for name in TESTER_FIELDS))


def conditioning_from(contents: Mapping[str, Any]) -> AllOthers | Neighbourhoods:
    if "neighbours" not in contents:
        measures = Measures(*(contents[f"measures.{name}"] for name in Measures._fields))
        return AllOthers(measures)
    neighbours, own = contents["neighbours"], _choice_from("correlations", contents, ESTIMATORS)
    variance = _choice_from("sampling", contents, VARIANCES)
    return Neighbourhoods(own, neighbours, variance, contents["is_screened"])


def on_device(contents: Mapping[str, Any], device: torch.device | str) -> Contents:
    return {k: moved(v, device) if isinstance(v, Tensor) else v for k, v in contents.items()}


def _of_choice(name: str, choice: Any, kinds: Mapping[str, type]) -> Contents:
    kind = next(key for key, cls in kinds.items() if type(choice) is cls)
    return {name: kind} | {f"{name}.{f.name}": getattr(choice, f.name) for f in fields(choice)}


def _choice_from(name: str, contents: Mapping[str, Any], kinds: Mapping[str, Any]) -> Any:
    cls = kinds[contents[name]]
    return cls(**{field.name: contents[f"{name}.{field.name}"] for field in fields(cls)})


def from_version_1(old: Mapping[str, Any]) -> Contents:
    own = dict(zip(TESTER_FIELDS, (old["least_p"], old["blur"], 0.0, old["parts"])))
    if "neighbours" in old:
        kind = Pearson if old["observed"] is None else CompleteCases
        extra = {} if old["observed"] is None else {"observed": old["observed"]}
        correlations = kind(old["unit"], old["correlation"], old["dof"], old["design"], **extra)
        variance = Independent(old["least_spread"])
        return own | of_conditioning(
            Neighbourhoods(correlations, old["neighbours"], variance, False)
        )
    estimates, inflation = old["estimates"], old["spreads"].clamp(min=old["least_spread"])
    dof, n_given, zero, one = estimates.new_tensor([old["dof"], len(estimates) - 2, 0, 1])
    return own | of_conditioning(AllOthers(Measures(estimates, dof, n_given, inflation, zero, one)))
