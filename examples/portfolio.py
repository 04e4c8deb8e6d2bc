"""Monthly minimum-variance portfolios (Khare, Oh and Rajaratnam, supplement M.3 to M.5).

The prices are those of 20 S&P 500 stocks that skfolio ships. Trading costs are left out.
"""

import warnings

import numpy as np
import pandas as pd
from skfolio.datasets import load_sp500_dataset

import concord_torch as ct

HISTORY, HOLDING, DAYS_PER_YEAR = 40, 20, 252
LAMS = np.geomspace(0.6, 0.03, 6)


def concord_precision(past):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the chosen lam")  # the grid is short on purpose
        graph = ct.path(past, LAMS).select("cv", folds=4)
    return ct.refit(graph, past).to_dense().numpy()


def backtest(returns, estimate_precision):
    daily_returns, turnover, short_side, holdings = [], [], [], 0
    for start in range(HISTORY, len(returns) - HOLDING + 1, HOLDING):
        weights = estimate_precision(returns[start - HISTORY : start]).sum(axis=1)
        weights /= weights.sum()
        future = returns[start : start + HOLDING]
        daily_returns.extend(future @ weights)
        turnover.append(np.abs(weights - holdings).sum())
        short_side.append(-weights.clip(max=0).sum() / np.abs(weights).sum())
        holdings = weights * (1 + future).prod(axis=0)
    mean = np.mean(daily_returns) * DAYS_PER_YEAR
    risk = np.std(daily_returns) * DAYS_PER_YEAR**0.5
    return {
        "return": mean,
        "risk": risk,
        "Sharpe": mean / risk,
        "turnover": np.mean(turnover),
        "short side": abs(np.mean(short_side)),
    }


returns = load_sp500_dataset().loc["2013":].pct_change().dropna().to_numpy()
methods = {
    "equal weights": lambda past: np.eye(past.shape[1]),
    "sample covariance": lambda past: np.linalg.inv(np.cov(past.T)),
    "CONCORD": concord_precision,
}
print(
    pd.DataFrame({name: backtest(returns, method) for name, method in methods.items()}).T.round(3)
)
