"""From the command's flags to the data arguments of ``fit`` and ``infer``."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import torch

from .._base.runtime.precision import moved
from .._data.readers.options import ReadOptions
from .._data.readers.sources import read_data, read_sample_sheet
from .._results.data_table import DataTable
from .reading_flags import split_names


def read(parsed: argparse.Namespace, default_transform: str) -> dict[str, Any]:
    device, flags = _device(parsed.device), vars(parsed)
    if parsed.n_samples is not None and not parsed.covariance:
        raise ValueError("--n-samples goes with --covariance; add that, or leave it out")
    is_lam_given = isinstance(flags.get("lam"), float) or flags.get("n_edges") is not None
    if parsed.covariance and parsed.n_samples is None and not is_lam_given:
        raise ValueError("--covariance needs --n-samples N, the number of samples behind it")
    fields = (field.name for field in dataclasses.fields(ReadOptions))
    request = ReadOptions(**{name: flags[name] for name in fields if name in flags})
    arguments: dict[str, Any] = {"missing": "impute" if parsed.impute else "error"}
    if (given := flags.get("covariates")) is not None and covariates_file(parsed):
        arguments["covariates"] = read_sample_sheet(Path(given))
    elif given is not None:
        names = arguments["covariates"] = split_names(given)
        if not parsed.covariance:  # they come back as annotations, whether text or numbers
            request = dataclasses.replace(request, exclude=[*request.exclude, *names])
        elif request.columns:
            request = dataclasses.replace(request, columns=[*request.columns, *names])
    table: DataTable = read_data(parsed.file, request)
    table = dataclasses.replace(table, values=moved(table.values, device))
    transform = parsed.transform or ("none" if parsed.covariance else default_transform)
    if parsed.covariance and transform != "none":
        raise ValueError("a covariance cannot be transformed; leave out --transform")
    arguments["transform"] = None if transform == "none" else transform
    if parsed.covariance:
        return arguments | {"covariance": table, "n_samples": parsed.n_samples}
    return arguments | {"X": table}


def covariates_file(parsed: argparse.Namespace) -> Path | None:
    given = vars(parsed).get("covariates")
    return Path(given) if given and len(given) < 250 and Path(given).is_file() else None


def _device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"the device {name!r} is not available; see concord-torch info") from error
