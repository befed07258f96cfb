"""One sample's fit, in words."""

from collections.abc import Iterable

import numpy as np

from jtail.inference.fitted_tail import FittedTail


def percent(probability: float) -> str:
    """A probability, which is never shown as a certainty."""
    if probability > 0.99:
        return "over 99%"
    if probability < 0.01:
        return "under 1%"
    return f"{probability:.0%}"


def verdict(fitted: FittedTail) -> str:
    """What kind of tail this is, and how sure that is."""
    summary = fitted.summary()
    heavy = float(summary.heavy_probability)
    bounded = float(summary.bounded_probability)
    light = 1 - heavy - bounded
    if np.isnan(heavy):
        return "The kind of tail is not assessed."
    if fitted.assumes_heavy:
        return "The tail is assumed to be heavy, like a power law; this method does not test that."
    if fitted.gamma > 0 and heavy >= 0.5:
        end = float(summary.endpoint)
        cut = f", that is cut off near {end:.4g}" if np.isfinite(end) else ""
        return f"The tail looks heavy, like a power law{cut} (probability {percent(heavy)})."
    if fitted.gamma < 0:
        return (
            f"The tail looks bounded, ending near {float(summary.endpoint):.4g} (probability "
            f"{percent(bounded)}; heavy {percent(heavy)})."
        )
    if light < 0.5 or fitted.gamma > 0:
        return (
            f"The kind of tail is unclear: heavy with probability {percent(heavy)}, light "
            f"{percent(light)}, and bounded {percent(bounded)}."
        )
    return (
        f"The tail looks light, thinner than a power law with no clear end (probability "
        f"{percent(light)}; heavy {percent(heavy)}, bounded {percent(bounded)})."
    )


def printed(fitted: FittedTail, method: str, notes: Iterable[str]) -> str:
    """What `print(fit)` shows."""
    estimate = fitted.estimate
    data = fitted.observations
    summary = fitted.summary()
    threshold = fitted.side.mirror(estimate.threshold)
    lines = [
        f"{fitted.side.title}, by {method}",
        f"  {verdict(fitted)}",
        f"  extreme value index gamma   {estimate.gamma:.4g}  (standard error "
        f"{estimate.stderr:.2g}; 95% interval {summary.low:.4g} to {summary.high:.4g})",
        f"  tail exponent alpha         {summary.alpha:.4g}",
        f"  density exponent 1 + alpha  {1 + summary.alpha:.4g}",
        f"  level k = {data.k} of n = {data.n}, threshold {threshold:.6g}",
    ]
    lines += [f"  chosen {name:20} {value:.4g}" for name, value in (estimate.chosen or {}).items()]
    if data.clustering.theta < 1:
        lines.append(f"  extremal index              {data.clustering.theta:.3g}")
    lines += [f"  Note: {note}" for note in notes]
    return "\n".join(lines)
