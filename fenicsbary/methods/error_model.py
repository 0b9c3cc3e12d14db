"""The fitted constants that turn what a run measures into the errors that it states.

Each method measures error indicators on its own answer. Its estimates are formulas in those indicators and in the
constants below. `make fit-errors` fits the constants to problems with known answers and rewrites the numbers in this
file, so do not tune them by hand.
"""

import logging
import math
from dataclasses import dataclass
from typing import Protocol

from fenicsbary.methods.protocols import Errors, Plan

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ErrorModel:
    """Every constant is positive. It is the factor of one term, unless its comment says otherwise."""

    # The spacetime methods. The formulas are in spacetime/adaptivity/estimates.py.
    entropy_damping: float = 2.6  # how much entropy damps errors, for each point that it smooths over
    # The iteration's error of a barycenter falls like k⁻ᵖ.
    slowest_power: float = 0.54  # the least p after a start from a coarser level
    slowest_cold_power: float = 0.22  # the least p after a start from rest, as in the paper's method
    residual: float = 1.6  # the error that the constraint's residual shows
    # The error of time of a barycenter.
    phase: float = 1.4  # waves that the time cells barely resolve
    phase_power: float = 1.2  # the power of the missing Legendre coefficient in that term
    decay_power: float = 0.38  # the power of the coefficients' decay in that term, for each degree in time
    # The error of space of a barycenter.
    rough_inputs: float = 1.3  # ripples that rough inputs shed on their way
    travel_power: float = 0.41  # the power of the way travelled in that term
    rough_barycenter: float = 0.77  # ripples in the barycenter itself
    input_loss: float = 1.0  # what the inputs lose between their pixels or vertices and the Gauss points
    walls: float = 45.0  # the shift of paths that touch an obstacle
    saturation: float = 0.99  # each of the three errors of a barycenter levels off at the reciprocal of this
    # The errors of a distance.
    distance_residual: float = 2.5  # the iteration's error that the constraint's residual shows
    distance_phase: float = 0.35  # waves that the time cells barely resolve
    distance_phase_power: float = 3.4  # the power of the missing Legendre coefficient in that term
    distance_sampling: float = 0.21  # what the Gauss points miss of the two ends
    distance_rough_paths: float = 2.0  # what they miss of the paths between

    # The static method on plain pixels. See static/pixels/errors.py. First the errors of a barycenter.
    static_debiasing: float = 0.48  # blur that further debiasing steps would take out
    static_mismatch: float = 0.41  # the mismatch of the pushed inputs that the ascent left
    static_disagreement: float = 1.1  # edges that are too sharp or too soft
    static_cut_disagreement: float = 4.4  # the same, if the solve has cut the pixels
    static_ambiguity: float = 1.8  # unknown slopes within pixels that the solve has cut
    static_binning: float = 1.4  # samples that end in the wrong bin
    # The error of a barycenter on a line.
    line_slopes: float = 1.7  # smooth slopes within the pixels, which are solved as flat
    line_ambiguity: float = 3.1  # unknown slopes within the pixels at edges and spikes
    line_binning: float = 0.85  # samples that end in the wrong bin
    # The errors of a distance.
    static_rise: float = 1.1  # what further steps of the ascent would gain
    static_change: float = 0.74  # the change between two sizes of pixel
    static_noise: float = 0.19  # mass that the pixels misplace at random
    static_edges: float = 0.048  # mass that they misplace all the same way

    # The static method after a march. The formulas are in static/errors.py. First the errors of a barycenter.
    marched_debiasing: float = 0.44  # blur that further debiasing steps would take out
    marched_mismatch: float = 0.49  # the mismatch of the pushed inputs that the ascent left
    growth_steps: float = 2.7  # on pixels: steps whose cost is not that of growth
    growth_detail: float = 0.24  # the inputs' finest detail
    growth_detail_power: float = 0.51  # its power in that term
    growth_cuts_power: float = 0.29  # the power of the number of parts that a pixel is cut into
    surface_steps: float = 0.021  # on a surface, also for a distance: steps that their windows may have cut short
    surface_detail: float = 2.2  # the barycenter's finest detail
    # The errors of a distance.
    marched_rise: float = 8.4  # what further steps of the ascent would gain
    marched_change: float = 0.86  # the change between the last two levels
    growth_distance_steps: float = 1.8  # on pixels: steps whose cost is not that of growth
    growth_distance_detail: float = 0.36  # the ends' finest detail, on pixels
    surface_distance_detail: float = 4.7  # and on a surface


FITTED = ErrorModel()


class Indicators(Protocol):
    """A frozen dataclass of the numbers that a run has measured."""

    def errors(self, c: ErrorModel) -> Errors: ...


def stated(indicators: Indicators) -> Errors:
    """The errors that a run states. The fit reads the indicators from this log record."""
    log.debug("Error indicators: %s", indicators)
    return indicators.errors(FITTED)


def with_binning(errors: Errors, plan: Plan, objective: float) -> Errors:
    """The error of space gains the share of the objective, or of the distance, that binning samples may lose.

    No indicator can see that, since the solve never sees the samples. Collective.
    """
    losses, model = plan.inputs.binning, plan.model
    if not any(losses):
        return errors
    # An input pulls its barycenter along, the more the heavier it is.
    weights = 1.0 if model.is_distance else model.weights * (1 - model.weights)
    lost = float((weights * plan.data.points.integrate(plan.data.ends)) @ losses) / 2
    kept = objective / (objective + lost) if lost else 1.0
    return errors._replace(space=math.hypot(errors.space, 1 - (kept**0.5 if model.is_distance else kept)))
