"""A distribution-free bound on the chance that the next disturbance leaves the hull of the samples."""

import math

from scipy.special import betainc, betaln, xlog1py, xlogy

from tubegen.arrays import as_count, as_number
from tubegen.errors import ArgumentError


def as_confidence(confidence: float) -> float:
    value = as_number("confidence", confidence)
    if not 0 < value < 1:
        raise ArgumentError(f"confidence must lie between 0 and 1, as 0.99 does; got {value:g}")
    return value


def risk_bound(samples: int, vertices: int, confidence: float = 0.99) -> float:
    """At this confidence, the next sample falls outside the hull with at most the chance returned.

    The samples must be independent and identically distributed; the distribution may be any.
    This is the bound of Campi and Garatti, "Compression, Generalization and Learning" (2023).
    """
    n, k = as_count("samples", samples, 0), as_count("vertices", vertices, 0)
    doubt = 1 - as_confidence(confidence)
    if k > n or k == 0 < n:
        raise ArgumentError(f"the hull of {n} samples cannot have {k} vertices; give the samples first")
    if k == n:
        return 1.0
    log_choices = -math.log(n + 1) - betaln(k + 1, n - k + 1)
    # The root of doubt * P(X > k) = risk * n * P(X = k), for X binomial with n trials and that risk.
    low, high = k / n, 1.0
    for _ in range(100):
        risk = (low + high) / 2
        exactly = math.exp(log_choices + xlogy(k, risk) + xlog1py(n - k, -risk))
        if doubt * betainc(k + 1, n - k, risk) > risk * n * exactly:
            high = risk
        else:
            low = risk
    return high


def risk_statement(risk: float, confidence: float, support: int, samples: int) -> str:
    """The bound in words, which always come with its assumption."""
    digits = 2 - math.floor(math.log10(100 * risk))
    percent = math.ceil(100 * risk * 10**digits) / 10**digits  # a bound is rounded up
    return (
        f"With {100 * confidence:.12g}% confidence, the next disturbance falls outside the set "
        f"with a chance of at most {percent:g}% ({support} of {samples} samples decide the "
        "set). This assumes independent, identically distributed disturbances, and a model and facet "
        "directions that were not fitted to these samples."
    )
