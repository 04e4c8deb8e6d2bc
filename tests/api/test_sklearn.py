import numpy as np
import pandas as pd
import pytest
from reference import correlated
from scipy.stats import multivariate_normal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import concord_torch as ct
from concord_torch.sklearn import Concord

FRAME = pd.DataFrame(correlated(120, 6).numpy(), columns=list("abcdef"))


@pytest.mark.filterwarnings("ignore:the chosen lam")
@parametrize_with_checks([Concord(), Concord(lam=0.1)])
def test_the_estimator_contract(estimator, check):
    check(estimator)


def test_what_graphical_lasso_users_reach_for():
    model = Concord(0.2).fit(FRAME)
    centred = (FRAME - FRAME.mean()).to_numpy()
    assert list(model.feature_names_in_) == model.graph_.names == list("abcdef")
    np.testing.assert_allclose(model.precision_ @ model.covariance_, np.eye(6), atol=1e-10)
    np.testing.assert_array_equal(model.precision_ != 0, model.partial_correlation_ != 0)
    np.testing.assert_allclose(
        model.mahalanobis(FRAME), (centred @ model.precision_ * centred).sum(1)
    )
    density = multivariate_normal(model.location_, model.covariance_)
    assert model.score(FRAME) == pytest.approx(density.logpdf(FRAME).mean())


def test_a_pipeline_in_a_grid_search():
    search = GridSearchCV(
        make_pipeline(StandardScaler(), Concord()), {"concord__lam": [0.99, 0.1]}, cv=3
    )
    assert search.fit(FRAME).best_params_ == {"concord__lam": 0.1}


def test_duplicated_columns_get_a_ridge():
    with pytest.warns(ct.ConcordWarning, match="ridge"):
        assert np.isfinite(Concord(0.2).fit(FRAME.assign(g=FRAME.a)).precision_).all()
