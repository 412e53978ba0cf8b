"""A table as HTML, with its headings in words."""

from collections.abc import Container

import pandas as pd
from markupsafe import Markup

_HEADINGS = {
    "point": "Hyperparameter values",
    "se": "Standard error",
    "sd": "Standard deviation",
    "q2_5": "2.5% quantile",
    "q5": "5% quantile",
    "q50": "Median",
    "q95": "95% quantile",
    "q97_5": "97.5% quantile",
    "scalar": "Quantity",
    "rmse": "Root mean squared error",
    "rmse_se": "Its standard error",
    "bias_se": "Standard error of the bias",
    "coverage_90": "Coverage of 90% intervals",
    "coverage_se": "Standard error of the coverage",
    "true_share": "Share in which the claim is true",
    "p_value": "p-value",
    "count": "Data sets",
    "holds": "Side on which it holds",
    "above": "Share above",
    "pareto_k": "Pareto k",
    "missed": "Mass in missed modes",
    "impossible": "Share of impossible draws",
    "r_hat": "R-hat",
    "ess": "Effective sample size",
    "vmp_elbo": "VMP's ELBO",
    "vp_elbo": "Refit's ELBO",
    "elbo": "ELBO",
    "above_vmp": "Above the VMP",
    "log_evidence_se": "Standard error of the log evidence",
    "approximation_se": "Standard error of the approximation gap",
    "seconds_per_psi": "Seconds for each value",
}


def _heading(name: str) -> str:
    """A name that is not one of our columns is the user's, or is in words already."""
    if name in _HEADINGS:
        return _HEADINGS[name]
    is_ours = name.isidentifier() and name.islower()
    return name.replace("_", " ").capitalize() if is_ours else name.replace(": ", " ")


def table_html(table: pd.DataFrame, without: Container[str] = ()) -> Markup:
    shown = table.drop(columns=[x for x in table if x in without or x.startswith("psi.")])
    flags = {
        name: shown[name].map({True: "yes", False: "no"}) for name in shown.select_dtypes(bool)
    }
    shown = shown.assign(**flags).rename(columns=_heading)
    options = {"index": False, "border": 0, "na_rep": "", "float_format": "{:.5g}".format}
    return Markup(shown.to_html(escape=True, **options))  # type: ignore[call-overload]
