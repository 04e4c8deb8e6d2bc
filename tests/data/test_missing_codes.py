"""Numbers that stand for missing values, and real values that resemble them."""

import numpy as np
import pandas as pd
import pytest

import concord_torch as ct
from concord_torch._data.validation.missing_codes import find_codes

SHAPE = (200, 6)
KINDS = {
    "returns": lambda rng: (6 * rng.standard_t(4, SHAPE)).clip(-60, 200).round(2),
    "normal": lambda rng: rng.normal(size=SHAPE),
    "items": lambda rng: rng.integers(1, 6, SHAPE).astype(float),
    "binary": lambda rng: rng.integers(0, 2, SHAPE).astype(float),
    "incomes": lambda rng: rng.lognormal(10, 1, SHAPE).round(),
    "rain": lambda rng: (rng.exponential(20, SHAPE) * (rng.random(SHAPE) < 0.3)).round(1),
    "pressure": lambda rng: rng.normal(1010, 8, SHAPE).round(1),
}
REAL = {
    "sparse counts": lambda rng: rng.negative_binomial(0.1, 0.1, (100, 400)),
    "few counts": lambda rng: rng.negative_binomial(0.2, 0.05, (30, 8)),
    "deep counts": lambda rng: rng.poisson(rng.lognormal(3, 2, (12, 1500))),
    "Cauchy": lambda rng: rng.standard_cauchy(SHAPE).round(2),
    "differences": lambda rng: rng.poisson(3, (40, 300)) - rng.poisson(0.5, (40, 300)),
    "capped": lambda rng: rng.lognormal(3, 1, SHAPE).round().clip(max=99),
    "capped tail": lambda rng: (30 * rng.pareto(1, SHAPE)).round().clip(max=999),
    "clipped": lambda rng: rng.standard_t(2, SHAPE).clip(-9, 9),
    "two values": lambda rng: rng.choice([0, 99], SHAPE, p=[0.9, 0.1]),
    "signs": lambda rng: rng.choice([-1, 1], SHAPE),
    "bipolar items": lambda rng: rng.integers(-3, 4, SHAPE),
    "nine points": lambda rng: rng.integers(1, 10, (25, 20)),
    "floor": lambda rng: np.where(rng.random(SHAPE) < 0.2, 1, rng.normal(500, 3, SHAPE)),
    "log counts": lambda rng: np.log2(rng.poisson(2, SHAPE) + 0.5),
    **KINDS,
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        ("returns", [-99.99]),
        ("returns", [-999, -99.99]),
        ("normal", [-999.9]),
        ("normal", [-9999, 9999]),
        ("normal", [-1000]),
        ("normal", [1e30]),
        ("items", [9]),
        ("items", [8, 9]),
        ("items", [-1]),
        ("items", [97, 98, 99]),
        ("binary", [9]),
        ("incomes", [-9]),
        ("incomes", [9999999]),
        ("rain", [999.9]),
        ("pressure", [9999.9]),
        ("pressure", [-1]),
    ],
)
def test_codes_are_found(kind, codes, dtype):
    values = KINDS[kind](np.random.default_rng(0))
    for k, code in enumerate(codes):
        values[10 * k : 10 * k + 4, [1, 4]] = code
    values[-1, 1] = np.nan
    assert sorted(find_codes(values.astype(dtype))) == [(code, 8, [1, 4]) for code in codes]


def test_a_code_may_fill_most_of_a_column_or_occur_once_in_each():
    values = KINDS["normal"](np.random.default_rng(0))
    values[:180, 0], values[5, 2], values[9, 3] = -99, 9999, 9999
    assert find_codes(values) == [(-99, 180, [0]), (9999, 2, [2, 3])]


@pytest.mark.parametrize("others", [1, 2, 3])
@pytest.mark.parametrize(("kind", "code"), [("normal", -9999), ("items", 99), ("rain", 999.9)])
def test_a_code_may_leave_only_a_few_values(kind, code, others):
    values = KINDS[kind](np.random.default_rng(0))
    values[:, 2] = [*values[:, 2][values[:, 2] != 0][:others], *[code] * (len(values) - others)]
    assert find_codes(values) == [(code, len(values) - others, [2])]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("kind", "code"),
    [("returns", -99.99), ("normal", -9999), ("pressure", 9999), ("rain", 999.9), ("items", -99)],
)
def test_one_cell_of_nines_is_a_code(kind, code, dtype):
    values = KINDS[kind](np.random.default_rng(0))
    values[7, 2] = code
    assert find_codes(values.astype(dtype)) == [(code, 1, [2])]
    values[7, 2] = 1.2345 * code  # an outlier
    assert find_codes(values.astype(dtype)) == []


@pytest.mark.parametrize("kind", REAL)
def test_real_values_are_not_codes(kind):
    for seed in range(3):
        assert find_codes(REAL[kind](np.random.default_rng(seed))) == []


@pytest.mark.parametrize("call", [lambda X: ct.fit(X, 0.2), ct.infer])
def test_a_table_in_memory_gets_a_warning(call):
    frame = pd.DataFrame(KINDS["normal"](np.random.default_rng(0)), columns=list("abcdef"))
    frame.loc[:30, ["b", "e"]] = -99
    with pytest.warns(ct.ConcordWarning) as notes:
        call(frame)
    assert "-99 (62 times) lies far outside the other values of columns 'b', 'e'" in str(
        notes[0].message
    )
