"""Whether taking the variances as known makes the intervals too narrow. This needs no JAX."""

from jaxvam.inference.effects import prediction_cov
from jaxvam.inference.findings import Estimates
from jaxvam.model.units import Units

# A variance's standard error over its value. At this, plug-in intervals cover about 94%.
UNCERTAIN = 0.3


def has_uncertain_variance(units: Units, estimates: Estimates) -> bool:
    """Of a current effect. Units of reliabilities r fix their variance to a part √(2 / Σr²)."""
    covariance = prediction_cov(units, estimates.own_cov, estimates.shift, estimates.beta_cov)
    for term, _, span in units.members():
        loadings = dict(zip(term.spelt_out, term.loadings(estimates.theta), strict=True))
        for effect, loading in ((effect, loadings[effect]) for effect in term.effects):
            own, variance = covariance[span, : len(loading), : len(loading)], loading @ loading
            explained = (variance - own @ loading @ loading).clip(0)
            if not effect.lag and UNCERTAIN**2 * (explained @ explained) <= 2 * variance**2:
                return True
    return False
