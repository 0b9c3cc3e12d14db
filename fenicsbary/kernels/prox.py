"""The density step at each Gauss point. With m and s eliminated, ρᵢ minimises

    (ρ − ρ̄)²/2σ_ρ + |m̄|²/2(σ_m + V₁(ρ)) + Σₚ (ωₚ/wᵢ) s̄ₚ²/2(σ_s + V₂,ₚ(ρ)) + β ρ log ρ + F(ρ, x, t)

between a floor and a ceiling, where ū = u + σ Dφ̃. The species go in turn, each seeing the others' latest values.
"""

import json
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsbary.kernels import elementary
from fenicsbary.kernels.jit import kernel, subroutine
from fenicsbary.kernels.lanes import Lanes, any_lane, formula, load, maximum, minimum, splat, store
from fenicsbary.kernels.means import Jet, logarithmic_mean, power_mean, summand

Array = NDArray[np.float64]

exp, log = formula(elementary.exp), formula(elementary.log)


class Coefficients(NamedTuple):
    sigma_rho: float
    sigma_m: float
    sigma_s: Array  # (reaction,)
    beta: Array  # (species,)
    floor: float
    ceiling: Array  # (species,)
    alpha: Array  # (reaction,)
    relative_weight: Array  # (species, reaction): ωₚ/wᵢ
    side: NDArray[np.int64]  # (species, reaction): which sum of the mean a species is in, ±1, or 0 for neither
    share: Array  # (species, reaction): 1 / the number of species in that sum
    opposite_share: Array  # the same for the other sum, or 0 if there is none
    last_species: NDArray[np.int64]  # (reaction,)
    x: Array  # (cell, point, 3), where a running cost needs it
    t: Array  # (pack, lane)


class Flow(NamedTuple):
    """u = (ρ, m, s), or anything of its shape, on one cell or, with one more axis in front, on all."""

    transport: Array  # (species, pack, 1 + axis, point, lane): ρ, then m
    source: Array  # (reaction, pack, point, lane)


class Minimiser(NamedTuple):
    """What the prox finds on one cell."""

    rho: Array  # (species, pack, point, lane)
    keep_m: Array  # the same: m⁺/m̄ = V₁/(σ_m + V₁)
    keep_s: Array  # (reaction, pack, point, lane): s⁺/s̄ = V₂/(σ_s + V₂)
    cost: Array  # (species, pack, point, lane): β ρ log ρ + F
    held: Array  # (reaction, 4, lane): scratch


class Terms(NamedTuple):
    """What a model's prox must be compiled for."""

    newton: bool = False  # False where the cubic will do.
    mean: str = ""  # Empty without reactions.
    mobilities: tuple[str, ...] = ()  # One per species, or none if all are ρ.
    potentials: tuple[str, ...] = ()  # One per species, or none.


@cache
def prox_kernel(terms: Terms) -> Any:
    """prox(coefficients, cell, u, Dφ̃, out)."""
    return _cubic_prox if terms == Terms() else _newton_prox(terms)


@subroutine
def _shifted(c: Coefficients, u: Array, drive: Array, point: int) -> tuple[Lanes, Lanes]:
    """ρ̄ and |m̄|², from arrays (1 + axis, point, lane)."""
    square = splat(0.0)
    for axis in range(1, u.shape[0]):
        m = load(u, (axis, point)) + c.sigma_m * load(drive, (axis, point))
        square += m * m
    return load(u, (0, point)) + c.sigma_rho * load(drive, (0, point)), square


@formula
def _cubic_step(r: Lanes, r_bar: Lanes, q: Lanes) -> tuple[Lanes, Lanes]:
    """Newton on r − r̄ − q/(1 + r)², which is concave: after one step it rises to the root. Also says if it goes on."""
    z = 1 + r
    cube = z * z * z
    new = (r - ((r - r_bar) * cube - q * z) / (cube + 2 * q)).at_least(0)
    return new, (new - r) * (new - r) > 1e-10 * new * (1 + new)


@kernel
def _cubic_prox(c: Coefficients, cell: int, u: Flow, drive: Flow, out: Minimiser) -> None:
    """V₁ = ρ and nothing else: r = ρ/σ_m is the root of a cubic."""
    unit = 1 / c.sigma_m
    for i in range(out.rho.shape[0]):
        for pack in range(out.rho.shape[1]):
            last, push = u.transport[i, pack], drive.transport[i, pack]
            for point in range(out.rho.shape[2]):
                rho_bar, square = _shifted(c, last, push, point)
                r_bar, q = rho_bar * unit, square * (0.5 * c.sigma_rho * unit * unit * unit)
                r, moving = _cubic_step(maximum(load(last, (0, point)) * unit, 0.0), r_bar, q)
                for _ in range(200):
                    r, moving = _cubic_step(r, r_bar, q)
                    if not any_lane(moving):
                        break
                rho = minimum(maximum(r * c.sigma_m, c.floor), c.ceiling[i])
                store(out.rho, (i, pack, point), rho)
                store(out.keep_m, (i, pack, point), rho / (c.sigma_m + rho))


@formula
def _user_jet(texts: str, species: Lanes, rho: Lanes, x: Lanes, y: Lanes, z: Lanes, t: Lanes) -> tuple[Lanes, ...]:
    """That species' formula, from a JSON list, with two derivatives in ρ."""
    from fenicsbary.kernels.symbolic import jet

    result: tuple[Lanes, ...] = (rho.like(0),) * 3
    for i, text in enumerate(json.loads(texts)):
        parts = jet(text, {"rho": rho, "x": x, "y": y, "z": z, "t": t})
        result = tuple(species.equals(i).select(new, old) for new, old in zip(parts, result, strict=True))
    return result


@formula
def _pull(square: Lanes, sigma: Lanes, v: Lanes, slope: Lanes, bend: Lanes, rho: Lanes) -> Jet:
    """For square/2(σ + V(ρ)): minus its derivative, and the parts of ρ times the second that come from V′ and V″.

    `slope` is V′ and `bend` is −ρV″.
    """
    inverse = 1 / (sigma + v.at_least(0))
    half = 0.5 * square * inverse * inverse
    return half * slope, 2 * half * inverse * (rho * slope) * slope, half * bend.at_least(0)


@formula
def _log_step(g: Lanes, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """The step δ in log ρ towards the root of g + a(e^δ − 1) + bδ + c(1 − e^−δ).

    Close to the root this is Newton's. Far from it, where Newton would creep or leap, each term is followed exactly.
    """
    p = a - c - g
    root = (p * p + 4 * a * c).llvm("sqrt") + abs(p)
    ratio = (p > 0).select(root, 2 * c) / (p > 0).select(2 * a, root)
    curved = abs(elementary.log(ratio.at_least(1e-300).at_most(1e300)))
    # Without b the step is `curved`, and with b alone it is |g|/b.
    far = (curved > 1) & (abs(g) > b)
    size = curved * abs(g) / (far.select(abs(g).at_least(b * curved), abs(g) + b * curved) + 1e-300)
    return (g < 0).select(size, -size)


@formula
def _bracketed(
    y: Lanes, step: Lanes, g: Lanes, low: Lanes, high: Lanes, bottom: Lanes, top: Lanes, impatient: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The next y, the new bracket, and whether to go on. It bisects where the step would leave the bracket."""
    low, high = (g < 0).select(y, low), (g < 0).select(high, y)
    new = (y + step).at_least(bottom).at_most(top)
    # The step that follows one of 1e-4 would be 1e-8, relative to ρ however small that is.
    settled = (abs(new - y) < 1e-4) & g.equals(g)
    inside = (new > low) & (new < high) & (impatient.equals(0) | (high - low > 1e3))
    new = (settled | inside).select(new, 0.5 * (low.at_least(bottom) + high.at_most(top)))
    return new, low, high, ~settled & (high - low > 1e-10)


@subroutine
def _hold(mean: str, c: Coefficients, u: Flow, drive: Flow, out: Minimiser, i: int, pack: int, point: int) -> None:
    """Note in `out.held` what the reactions of species i owe to s̄ and to the other species."""
    for p in range(c.alpha.size):
        if not c.side[i, p]:
            continue
        s = load(u.source, (p, pack, point)) + c.sigma_s[p] * load(drive.source, (p, pack, point))
        same = log_opposite = opposite = splat(0.0)
        for j in range(c.beta.size):
            other = load(out.rho, (j, pack, point))
            if c.side[j, p] == -c.side[i, p]:
                log_opposite, opposite = log_opposite + c.opposite_share[i, p] * log(other), other
            elif c.side[j, p] and j != i:
                same += summand(mean, other)
        store(out.held, (p, 0), c.sigma_rho * c.relative_weight[i, p] * s * s)
        store(out.held, (p, 1), same)
        store(out.held, (p, 2), log_opposite)
        store(out.held, (p, 3), exp(log_opposite) if 0 < c.opposite_share[i, p] < 1 else opposite)


@subroutine
def _reaction_mobility(mean: str, c: Coefficients, held: Array, i: int, p: int, rho: Lanes, y: Lanes) -> Jet:
    """V₂,ₚ with two derivatives in y = log ρᵢ."""
    share, same = c.share[i, p], load(held, (p, 1))
    if c.opposite_share[i, p]:
        log_own = share * (y + same)
        own = rho if share == 1 else exp(log_own)
        v, v_y, v_yy = logarithmic_mean(own, log_own, load(held, (p, 3)), load(held, (p, 2)), share)
    else:
        v, v_y, v_yy = power_mean(mean, rho, y, same, share)
    return c.alpha[p] * v, c.alpha[p] * v_y, c.alpha[p] * v_yy


@subroutine
def _start(c: Coefficients, u: Flow, out: Minimiser) -> None:
    """The last values, which relaxation may have taken out of bounds."""
    for i in range(out.rho.shape[0]):
        for pack in range(out.rho.shape[1]):
            for point in range(out.rho.shape[2]):
                last = load(u.transport, (i, pack, 0, point))
                store(out.rho, (i, pack, point), minimum(maximum(last, c.floor), c.ceiling[i]))


def _newton_prox(terms: Terms) -> Any:
    # numba sees these as constants, and drops the branches that they rule out.
    mean, reacts = terms.mean, bool(terms.mean)
    mobilities, has_mobility = json.dumps(terms.mobilities), bool(terms.mobilities)
    potentials, has_potential = json.dumps(terms.potentials), bool(terms.potentials)

    def newton_prox(c: Coefficients, cell: int, u: Flow, drive: Flow, out: Minimiser) -> None:
        """Finds the root of g, which is σ_ρ times the derivative in ρ, as a function of y = log ρ."""
        _start(c, u, out)
        bottom, (species, packs, points, _) = np.log(c.floor), out.rho.shape
        for i in range(species):
            top, b = min(np.log(c.ceiling[i]), 300.0), c.sigma_rho * c.beta[i]
            for n in range(packs * points):
                pack, point = divmod(n, points)
                rho_bar, square = _shifted(c, u.transport[i, pack], drive.transport[i, pack], point)
                t, x0, x1, x2 = load(c.t, pack), 0.0, 0.0, 0.0
                if has_potential:
                    x0, x1, x2 = c.x[cell, point, 0], c.x[cell, point, 1], c.x[cell, point, 2]
                if reacts:
                    _hold(mean, c, u, drive, out, i, pack, point)

                rho = load(out.rho, (i, pack, point))
                y, low, high = log(rho), splat(-1e4), splat(1e4)
                for attempt in range(100):
                    v, slope, curvature = rho, splat(1.0), splat(0.0)
                    if has_mobility:
                        v, slope, curvature = _user_jet(mobilities, i, rho, x0, x1, x2, t)
                    pull, a, bend = _pull(c.sigma_rho * square, c.sigma_m, v, slope, -1.0 * rho * curvature, rho)
                    g, a = rho - rho_bar + b * (1.0 + y) - pull, a + rho
                    if has_potential:
                        _, slope, curvature = _user_jet(potentials, i, rho, x0, x1, x2, t)
                        g, a = g + c.sigma_rho * slope, a + c.sigma_rho * rho * maximum(curvature, 0.0)
                    for p in range(c.alpha.size if reacts else 0):
                        if c.side[i, p]:
                            v, v_y, v_yy = _reaction_mobility(mean, c, out.held, i, p, rho, y)
                            per_rho, s_square = 1.0 / rho, load(out.held, (p, 0))
                            parts = _pull(s_square, c.sigma_s[p], v, v_y * per_rho, (v_y - v_yy) * per_rho, rho)
                            g, a, bend = g - parts[0], a + parts[1], bend + parts[2]
                    y, low, high, moving = _bracketed(
                        y, _log_step(g, a, b, bend), g, low, high, bottom, top, attempt > 12
                    )
                    rho = minimum(exp(y), c.ceiling[i])
                    if not any_lane(moving):
                        break

                v, cost = rho, c.beta[i] * rho * y
                if has_mobility:
                    v = maximum(_user_jet(mobilities, i, rho, x0, x1, x2, t)[0], 0.0)
                if has_potential:
                    cost += _user_jet(potentials, i, rho, x0, x1, x2, t)[0]
                store(out.rho, (i, pack, point), rho)
                store(out.keep_m, (i, pack, point), v / (c.sigma_m + v))
                store(out.cost, (i, pack, point), cost)
                for p in range(c.alpha.size if reacts else 0):
                    if c.last_species[p] == i:
                        v = _reaction_mobility(mean, c, out.held, i, p, rho, y)[0]
                        store(out.keep_s, (p, pack, point), v / (c.sigma_s[p] + v))

    return kernel(newton_prox, repr(terms))
