"""The errors of a spacetime run, as formulas in the measured indicators and the fitted constants `c`.

`indicators` measures them. Norms are in L1, for a mass of 1 and on average over the species. Lengths are counted in
spacings of the Gauss points. The rough part of a density is what no continuous function on the grid holds of it.
Terms with separate causes add as squares.
"""

import math
from dataclasses import dataclass

from fenicsbary.methods.error_model import ErrorModel
from fenicsbary.methods.protocols import Errors


@dataclass(frozen=True)
class PathIndicators:
    """What a barycenter and a distance both measure."""

    constraint: float  # the relative residual of the continuity equation
    time_degree: int
    missing: float  # the norm of the first Legendre coefficient in time that ρ lacks in a time cell
    travel: float  # the root mean square of the way that mass goes
    blur: float  # √β, the length that entropy smooths over

    def undamped(self, c: ErrorModel) -> float:
        """The share of an error on the scale of the grid that entropy leaves."""
        return 1 / (1 + c.entropy_damping * self.blur)


@dataclass(frozen=True)
class BarycenterIndicators(PathIndicators):
    late: float  # how far ϱ has moved in about the last half of the iterations
    early: float  # how far it moved in the quarter before that
    span: float  # the iteration count now over that at which `late` began: about 2
    has_coarse_start: bool  # whether this stage began from the answer of an earlier one
    widths: float  # the variation of ρ in time, which is about how many of its own widths a feature travels
    degree: int
    decay: float  # `missing` over the highest coefficient that ρ has
    inputs: float  # the norm of the inputs' rough part
    barycenter: float  # the norm of the rough part of ϱ
    loss: float  # what the inputs lost between their pixels or vertices and the Gauss points
    contact: float  # the share of the paths' mass that touches an obstacle
    slope: float  # what a shift by one point would change of ϱ; it is measured only if there is an obstacle

    def errors(self, c: ErrorModel) -> Errors:
        # Two densities of mass 1 differ by 2 at most, so each part levels off once it is large.
        parts = self._of_iteration(c), self._of_time(c), self._of_space(c)
        return Errors(*(part / math.hypot(1, part * c.saturation) for part in parts))

    def _of_iteration(self, c: ErrorModel) -> float:
        """If the error falls like k⁻ᵖ, then `early` over `late` is 2ᵖ, and `late` over spanᵖ − 1 is still to come."""
        slowest = c.slowest_power if self.has_coarse_start else c.slowest_cold_power
        # PDHG converges like 1/k. A faster fall is a transient, which will end.
        order = min(max(math.log2(self.early / self.late), slowest), 1) if self.early and self.late else slowest
        # An error that came from a coarser level may not have begun to move, but the residual shows it. The residual
        # is a misplacement relative to the way travelled, so it counts once for each width along that way.
        # Entropy makes the problem strongly convex, and then every error moves from the first iteration on.
        hidden = c.residual * (1 + self.widths) * self.constraint * self.undamped(c)
        return math.hypot(self.late / (self.span**order - 1), hidden)

    def _of_time(self, c: ErrorModel) -> float:
        """A wave that the time cells barely resolve arrives out of phase, more so if its coefficients fall slowly."""
        k = self.time_degree
        return c.phase * self.undamped(c) * k**2 * self.missing**c.phase_power * self.decay ** (k * c.decay_power)

    def _of_space(self, c: ErrorModel) -> float:
        # A rough input sheds ripples all along its way.
        shed = c.rough_inputs * self.inputs * self.travel**c.travel_power
        # The rough part of ϱ is error as it stands, unless the mass has hardly moved and it is the inputs' own.
        own = c.rough_barycenter * self.degree * self.barycenter * math.sqrt(min(self.travel, 1))
        # The grid misplaces a wall by up to a point. That shifts the paths that bend round it, and ϱ with them.
        walls = self.slope * min(c.walls * self.contact * self.travel, 1)
        return math.hypot(self.undamped(c) * math.hypot(shed, c.input_loss * self.loss), own, walls)


@dataclass(frozen=True)
class DistanceIndicators(PathIndicators):
    """The errors are those of the distance's value, and far smaller than those of its path."""

    swing: float  # the range of the distance over the last half of the iterations, as a share of it
    sampling: float  # the share by which the distance would change if the rough parts of its ends were all wrong
    paths: float  # the norm of the rough part of ρ, after it is averaged over time
    reacting: float  # the share of the squared distance that is the cost of reactions

    def errors(self, c: ErrorModel) -> Errors:
        # The objective oscillates about its limit, so its recent range bounds what is left, unless it creeps.
        iteration = max(self.swing, c.distance_residual * self.constraint)
        time = c.distance_phase * self.undamped(c) * self.time_degree**2 * self.missing**c.distance_phase_power
        # The rough part of the paths is misplaced by about a point, which is to be set against the whole distance.
        misplaced = self.paths * math.sqrt(1 - self.reacting) / (self.travel or 1)
        space = math.hypot(c.distance_sampling * self.sampling, c.distance_rough_paths * misplaced)
        return Errors(min(iteration, 1.0), time, min(space, 2.0))
