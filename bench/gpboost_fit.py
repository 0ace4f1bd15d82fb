"""gpboost's nearest model to CP or ZP with student intercepts: `gpboost_fit.py DATA.csv CP`.

It has one residual variance for all years. This runs in gpboost's own environment.
"""

import sys

import gpboost
import numpy as np
import pandas as pd


def log_likelihood(data: pd.DataFrame, persists: bool) -> float:
    scores, years = data[data["y"].notna()], sorted(data["year"].unique())
    groups, weights = [pd.factorize(scores["student"])[0]], []
    for year in years:
        own = data[data["year"] == year]
        teacher = pd.Series(pd.factorize(own["teacher"])[0], own["student"])
        code = teacher.reindex(scores["student"], fill_value=-1).to_numpy()
        is_reached = (scores["year"] >= year) if persists else (scores["year"] == year)
        groups.append(code.clip(0))  # gpboost wants a level even where the weight is zero
        weights.append(is_reached.to_numpy() & (code >= 0))
    # A year's teachers are a random slope on their weight, with no intercept of their own.
    model = gpboost.GPModel(
        group_data=np.column_stack(groups),
        group_rand_coef_data=np.column_stack(weights).astype(float),
        ind_effect_group_rand_coef=list(range(2, 2 + len(years))),
        drop_intercept_group_rand_effect=[n > 0 for n in range(len(groups))],
        matrix_inversion_method="iterative",
    )
    model.fit(y=scores["y"].to_numpy(), X=pd.get_dummies(scores["year"]).to_numpy(float))
    return -model.get_current_neg_log_likelihood()


if __name__ == "__main__":
    print(log_likelihood(pd.read_csv(sys.argv[1]), sys.argv[2] == "CP"))
