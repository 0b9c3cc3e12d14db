"""The density step at each Gauss point. With m and s eliminated, ρᵢ minimises the paper's (38),

    (ρ − ρ̄)²/2σ_ρ + |m̄|²/2(σ_m + V₁(ρ)) + Σₚ (ωₚ/wᵢ) s̄ₚ²/2(σ_s + V₂,ₚ(ρ)) + β ρ log ρ + F(ρ, x, t)

between a floor and a ceiling, where ū = u + σ Dφ̃. The species go in turn, each seeing the others' latest values.
Then (37) gives m and s. The NumPy version is `spacetime/energy.py`: `prox`.

A Newton step is one long chain of dependent operations. It is therefore cut into short loops, each over all the
points that have not converged yet, so that the processor can overlap the work of different points.
"""

import json
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fenicsbary.arrays import Array
from fenicsbary.kernels import elementary
from fenicsbary.kernels.jit import kernel, packs, subroutine
from fenicsbary.kernels.lanes import Lanes, any_lane, formula, load, maximum, minimum, splat, store
from fenicsbary.kernels.means import Jet, logarithmic_mean, power_mean, summand

Indices = NDArray[np.uint64]

exp, log = formula(elementary.exp), formula(elementary.log)

# The rows of `Minimiser.newton`: |m̄|² times its constant factors, the two ends of the bracket in log ρ, and the
# coefficients g, a and c of `_log_step`.
_SQUARE, _LOW, _HIGH, _G, _A, _C = range(6)


class Coefficients(NamedTuple):
    """The constants of the minimisation above."""

    sigma_rho: float
    sigma_m: float
    sigma_s: Array  # (reaction,)
    beta: Array  # (species,)
    floor: float
    ceiling: Array  # (species,)
    alpha: Array  # (reaction,)
    relative_weight: Array  # (species, reaction): ωₚ/wᵢ
    # (species, reaction): ±1 for the side of the reaction that a species is on, or 0 if it takes no part. Only the
    # logarithmic mean has two sides; for the other means every species in the reaction has +1.
    side: NDArray[np.int64]
    share: Array  # (species, reaction): 1 over the number of species on that side
    opposite_share: Array  # the same for the other side, or 0 if there is none
    last_species: NDArray[np.int64]  # (reaction,): once this species is updated, the reaction's V₂ is final
    x: Array  # (cell × point, 3): the Gauss points, or empty if there is no running cost
    t: Array  # (pack, lane): the Gauss times


class Flow(NamedTuple):
    """u = (ρ, m, s), or anything of its shape, on a block of points. In a `State` both have a cell axis in front."""

    transport: Array  # (species, pack, 1 + axis, point, lane): ρ, then m
    source: Array  # (reaction, pack, point, lane)


class Minimiser(NamedTuple):
    """The prox's results and work arrays on a block of points. On entry, `rho` holds the starting guess."""

    rho: Array  # (species, pack, point, lane)
    keep_m: Array  # the same: m⁺/m̄ = V₁/(σ_m + V₁)
    keep_s: Array  # (reaction, pack, point, lane): s⁺/s̄ = V₂/(σ_s + V₂)
    cost: Array  # (species, pack, point, lane): β ρ log ρ + F
    # An input:
    step_scale: Array  # (2, point): the local step scale, which multiplies every σ, and its inverse
    # Scratch:
    log_rho: Array  # (species, pack, point, lane)
    frozen: Array  # (reaction, 4, point, lane): see `_freeze_others`
    newton: Array  # (point, 6, lane)
    pending: Indices  # (point,): the points whose Newton iteration has not converged
    goes_on: Indices  # (point,): for each entry of `pending`, 1 if it needs another step


def minimiser(species: int, reactions: int, time_packs: int, points: int, dtype: DTypeLike = np.float64) -> Minimiser:
    zeros = partial(packs, dtype=dtype)
    rho, keep_m, cost, log_rho = (zeros(species, time_packs, points) for _ in range(4))
    pending, goes_on = np.zeros((2, points), np.uint64)
    scratch = log_rho, zeros(reactions, 4, points), zeros(points, 6), pending, goes_on
    return Minimiser(rho, keep_m, zeros(reactions, time_packs, points), cost, np.ones((2, points), dtype), *scratch)


class Terms(NamedTuple):
    """What a model's prox must be compiled for."""

    newton: bool = False  # False for plain transport, where ρ is the root of a cubic.
    mean: str = ""  # Empty without reactions.
    mobilities: tuple[str, ...] = ()  # One per species, or none if all are ρ.
    running_costs: tuple[str, ...] = ()  # One per species, or none.


@cache
def prox_kernel(terms: Terms) -> Any:
    """The compiled prox(coefficients, places, ū, out). `places` has each point's flat index in (cell, point)."""
    return _cubic_prox if terms == Terms() else _newton_prox(terms)


@subroutine
def _square(bar: Array, point: int) -> Lanes:
    """|m̄|², from an array (1 + axis, point, lane)."""
    square = splat(0.0)
    for axis in range(1, bar.shape[0]):
        square += load(bar, (axis, point)) * load(bar, (axis, point))
    return square


@subroutine
def _drop_converged(out: Minimiser, count: int) -> int:
    """Compact `pending`, and return its new length. Doing so inside the loop over points would serialise it."""
    left = np.uint64(0)
    for n in range(count):
        out.pending[left] = out.pending[n]
        left += out.goes_on[n]
    return int(np.int64(left))


@formula
def _cubic_step(r: Lanes, r_bar: Lanes, q: Lanes) -> tuple[Lanes, Lanes]:
    """One Newton step on r − r̄ − q/(1 + r)² = 0, and the mask of the lanes that need another.

    The function is increasing and concave, so after the first step the iterates rise monotonically to the root.
    """
    z = 1 + r
    cube = z * z * z
    new = (r - ((r - r_bar) * cube - q * z) / (cube + 2 * q)).at_least(0)
    # The next step would be about the square of this one. In single precision, steps end at the rounding error of r̄.
    least = r.by_precision(1e-10 * new * (1 + new), 1e-7 * new * (1 + new) + 1e-12 * r_bar * r_bar)
    return new, (new - r) * (new - r) > least


@kernel
def _cubic_prox(c: Coefficients, places: Indices, bar: Flow, out: Minimiser) -> None:
    """V₁ = ρ and nothing else: r = ρ/σ_m is the root of a cubic."""
    per_sigma = np.reciprocal(c.sigma_m)
    for i in range(out.rho.shape[0]):
        for pack in range(out.rho.shape[1]):
            u, roots, count = bar.transport[i, pack], out.rho[i, pack], len(places)
            for point in range(count):
                unit = per_sigma * out.step_scale[1, point]
                q = _square(u, point) * (c.sigma_rho * per_sigma * unit * unit) * 0.5
                store(out.newton, (point, _SQUARE), q)
                store(roots, point, _cubic_step(maximum(load(roots, point) * unit, 0.0), load(u, point) * unit, q)[0])
                out.pending[point] = point
            for _ in range(200):
                for n in range(count):
                    at = out.pending[n]
                    r_bar = load(u, at) * (per_sigma * out.step_scale[1, at])
                    r, pending = _cubic_step(load(roots, at), r_bar, load(out.newton, (at, _SQUARE)))
                    store(roots, at, r)
                    out.goes_on[n] = any_lane(pending)
                count = _drop_converged(out, count)
                if not count:
                    break
            for point in range(len(places)):
                sigma = c.sigma_m * out.step_scale[0, point]
                rho = minimum(maximum(load(roots, point) * sigma, c.floor), c.ceiling[i])
                store(roots, point, rho)
                store(out.keep_m, (i, pack, point), rho / (sigma + rho))


@formula
def _user_jet(texts: str, species: Lanes, rho: Lanes, x: Lanes, y: Lanes, z: Lanes, t: Lanes) -> tuple[Lanes, ...]:
    """The user's formula for that species, with two derivatives in ρ. `texts` is a JSON list of all the formulas."""
    from fenicsbary.kernels.symbolic import jet

    result: tuple[Lanes, ...] = (rho.like(0),) * 3
    for i, text in enumerate(json.loads(texts)):
        parts = jet(text, {"rho": rho, "x": x, "y": y, "z": z, "t": t})
        result = tuple(species.equals(i).select(new, old) for new, old in zip(parts, result, strict=True))
    return result


@formula
def _kinetic_derivatives(square: Lanes, sigma: Lanes, v: Lanes, slope: Lanes, concavity: Lanes, rho: Lanes) -> Jet:
    """For f = square/2(σ + V(ρ)): −f′, and the two terms of ρf″, which come from V′ and from V″.

    `slope` is V′, and `concavity` is −ρV″.
    """
    inverse = 1 / (sigma + v.at_least(0))
    half = 0.5 * square * inverse * inverse
    return half * slope, 2 * half * inverse * (rho * slope) * slope, half * concavity.at_least(0)


@formula
def _log_step(g: Lanes, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """The step δ in log ρ towards the root of g + a(e^δ − 1) + bδ + c(1 − e^−δ).

    That models the derivative g of the objective by terms that grow like ρ, like log ρ (the entropy) and like −1/ρ.
    Close to the root the step is Newton's. Far from it, where Newton's would be much too short or too long, the step
    follows the exponentials exactly.
    """
    # The terms are brought to order 1, so that their squares stay within the range of single precision.
    unit, tiny = 1 / (a + b + c + abs(g)), g.by_precision(1e-300, 1e-30)
    g, a, b, c = g * unit, a * unit, b * unit, c * unit
    p = a - c - g
    root = (p * p + 4 * a * c).llvm("sqrt") + abs(p)
    ratio = (p > 0).select(root, 2 * c) / (p > 0).select(2 * a, root)
    curved = abs(elementary.log(ratio.at_least(tiny).at_most(1 / tiny)))
    # Without b the step is `curved`, and with b alone it is |g|/b.
    far = (curved > 1) & (abs(g) > b)
    size = curved * abs(g) / (far.select(abs(g).at_least(b * curved), abs(g) + b * curved) + tiny)
    return (g < 0).select(size, -size)


@formula
def _short_step(g: Lanes, a: Lanes, b: Lanes, c: Lanes, depth: Lanes) -> tuple[Lanes, Lanes]:
    """Chebyshev's step for the root of `_log_step`, which is far cheaper, and the mask of lanes where it is too long.

    `depth` is log(ρ/floor). A lane that is at the floor and would go lower needs no accurate step.
    """
    inverse = 1 / (a + b + c)
    newton = g * inverse
    is_short = abs(newton) < 0.3
    step = -newton * (1 + 0.5 * newton * (a - c) * inverse)
    return is_short.select(step, -1), ~(is_short | ((depth < g.by_precision(1e-9, 1e-5)) & (g > 0)))


@formula
def _bracketed(
    y: Lanes, step: Lanes, g: Lanes, low: Lanes, high: Lanes, bottom: Lanes, top: Lanes, must_bisect: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The next y = log ρ, the new bracket, and the mask of the lanes that need another step.

    It bisects where the step would leave the bracket. With `must_bisect` it does so wherever the bracket has both its
    ends. `bottom` and `top` are the bounds on y.
    """
    low, high = (g < 0).select(y, low), (g < 0).select(high, y)
    new = (y + step).at_least(bottom).at_most(top)
    # The next step would be under the square of this one, relative to ρ however small that is. As PDHG converges the
    # first step goes to 0, and this error with its square. Single precision serves only runs of a modest accuracy.
    settled = (abs(new - y) < y.by_precision(1e-3, 0.1)) & g.equals(g)
    inside = (new > low) & (new < high) & (must_bisect.equals(0) | (high - low > 1e3))
    new = (settled | inside).select(new, 0.5 * (low.at_least(bottom) + high.at_most(top)))
    return new, low, high, ~settled & (high - low > y.by_precision(1e-10, 1e-4))


@subroutine
def _freeze_others(
    mean: str, c: Coefficients, source: Array, out: Minimiser, i: int, p: int, pack: int, count: int
) -> None:
    """Store in `out.frozen[p]` the parts of reaction p's term that stay constant while ρᵢ is solved for.

    The rows are: s̄² times its constant factors; the sum of `summand` over the other species on the side of i; the
    logarithm of the opposite side's geometric mean; and that mean itself.
    """
    frozen, share = out.frozen[p], c.opposite_share[i, p]
    for point in range(count):
        s = load(source, (p, pack, point))
        store(frozen, (0, point), c.sigma_rho * c.relative_weight[i, p] * out.step_scale[0, point] * s * s)
        store(frozen, (1, point), splat(0.0))
        store(frozen, (2, point), splat(0.0))
    for j in range(c.beta.size):
        for point in range(count if c.side[j, p] and j != i else 0):
            other, log_other = load(out.rho, (j, pack, point)), load(out.log_rho, (j, pack, point))
            if c.side[j, p] == c.side[i, p]:
                store(frozen, (1, point), load(frozen, (1, point)) + summand(mean, other, log_other))
            else:
                store(frozen, (2, point), load(frozen, (2, point)) + share * log_other)
                store(frozen, (3, point), other)
    for point in range(count if 0 < share < 1 else 0):
        store(frozen, (3, point), exp(load(frozen, (2, point))))


@subroutine
def _reaction_mobility(mean: str, c: Coefficients, frozen: Array, i: int, p: int, at: int, rho: Lanes, y: Lanes) -> Jet:
    """V₂,ₚ with two derivatives in y = log ρᵢ."""
    share, same = c.share[i, p], load(frozen, (p, 1, at))
    if c.opposite_share[i, p]:
        log_own = share * (y + same)
        own = rho if share == 1 else exp(log_own)
        v, v_y, v_yy = logarithmic_mean(own, log_own, load(frozen, (p, 3, at)), load(frozen, (p, 2, at)), share)
    else:
        v, v_y, v_yy = power_mean(mean, rho, y, same, share)
    return c.alpha[p] * v, c.alpha[p] * v_y, c.alpha[p] * v_yy


@subroutine
def _start(c: Coefficients, count: int, out: Minimiser) -> None:
    """Clamp the starting guess, which over-relaxation may have taken out of bounds, and take its logarithm."""
    for i in range(out.rho.shape[0]):
        for pack in range(out.rho.shape[1]):
            for point in range(count):
                rho = minimum(maximum(load(out.rho, (i, pack, point)), c.floor), c.ceiling[i])
                store(out.rho, (i, pack, point), rho)
                store(out.log_rho, (i, pack, point), log(rho))


@subroutine
def _step(out: Minimiser, ys: Array, count: int, entropy: float, bottom: float, top: float, must_bisect: bool) -> None:
    """One safeguarded Newton step in `ys` = log ρ on the first `count` pending points. `entropy` is σ_ρ β."""
    newton = out.newton
    for n in range(count):
        at = out.pending[n]
        y, g, a, concavity = load(ys, at), load(newton, (at, _G)), load(newton, (at, _A)), load(newton, (at, _C))
        b = entropy * out.step_scale[0, at]
        step, is_long = _short_step(g, a, b, concavity, y - bottom)
        if any_lane(is_long):
            step = _log_step(g, a, b, concavity)
        low, high = load(newton, (at, _LOW)), load(newton, (at, _HIGH))
        y, low, high, pending = _bracketed(y, step, g, low, high, bottom, top, must_bisect)
        store(ys, at, y)
        store(newton, (at, _LOW), low)
        store(newton, (at, _HIGH), high)
        out.goes_on[n] = any_lane(pending)


def _newton_prox(terms: Terms) -> Any:
    # numba sees these as constants, and drops the branches that they rule out.
    mean, reacts = terms.mean, bool(terms.mean)
    mobilities, has_mobility = json.dumps(terms.mobilities), bool(terms.mobilities)
    running_costs, has_running_cost = json.dumps(terms.running_costs), bool(terms.running_costs)

    def newton_prox(c: Coefficients, places: Indices, bar: Flow, out: Minimiser) -> None:
        """Finds the root of g, which is σ_ρ times the derivative in ρ, as a function of y = log ρ."""
        _start(c, len(places), out)
        bottom, newton, (species, time_packs, _, _) = np.log(c.floor), out.newton, out.rho.shape
        reactions, x, step_scale = c.alpha.size if reacts else 0, (0.0, 0.0, 0.0), out.step_scale[0]
        for line in range(species * time_packs):
            i, pack = divmod(line, time_packs)
            top, b, t = min(np.log(c.ceiling[i]), 300.0), c.sigma_rho * c.beta[i], load(c.t, pack)
            u, rhos, ys, count = bar.transport[i, pack], out.rho[i, pack], out.log_rho[i, pack], len(places)
            for point in range(count):
                store(newton, (point, _SQUARE), c.sigma_rho * step_scale[point] * _square(u, point))
                store(newton, (point, _LOW), splat(-1e4))
                store(newton, (point, _HIGH), splat(1e4))
                out.pending[point] = point
            for p in range(reactions):
                if c.side[i, p]:
                    _freeze_others(mean, c, bar.source, out, i, p, pack, count)

            for attempt in range(100):
                for n in range(count):
                    at = out.pending[n]
                    rho, y = load(rhos, at), load(ys, at)
                    v, slope, curvature = rho, splat(1.0), splat(0.0)
                    if has_mobility:
                        v, slope, curvature = _user_jet(mobilities, i, rho, x[0], x[1], x[2], t)
                    square, sigma = load(newton, (at, _SQUARE)), c.sigma_m * step_scale[at]
                    minus_slope, a, concavity = _kinetic_derivatives(
                        square, sigma, v, slope, -1.0 * rho * curvature, rho
                    )
                    g, a = rho - load(u, at) + b * step_scale[at] * (1.0 + y) - minus_slope, a + rho
                    if has_running_cost:
                        x = c.x[places[at], 0], c.x[places[at], 1], c.x[places[at], 2]
                        _, slope, curvature = _user_jet(running_costs, i, rho, x[0], x[1], x[2], t)
                        sigma = c.sigma_rho * step_scale[at]
                        g, a = g + sigma * slope, a + sigma * rho * maximum(curvature, 0.0)
                    store(newton, (at, _G), g)
                    store(newton, (at, _A), a)
                    store(newton, (at, _C), concavity)
                for p in range(reactions):
                    for n in range(count if c.side[i, p] else 0):
                        at = out.pending[n]
                        rho = load(rhos, at)
                        v, v_y, v_yy = _reaction_mobility(mean, c, out.frozen, i, p, at, rho, load(ys, at))
                        per_rho, s_square, sigma = (
                            1.0 / rho,
                            load(out.frozen, (p, 0, at)),
                            c.sigma_s[p] * step_scale[at],
                        )
                        minus_slope, a, concavity = _kinetic_derivatives(
                            s_square, sigma, v, v_y * per_rho, (v_y - v_yy) * per_rho, rho
                        )
                        store(newton, (at, _G), load(newton, (at, _G)) - minus_slope)
                        store(newton, (at, _A), load(newton, (at, _A)) + a)
                        store(newton, (at, _C), load(newton, (at, _C)) + concavity)
                _step(out, ys, count, b, bottom, top, attempt > 12)
                for n in range(count):
                    store(rhos, out.pending[n], minimum(exp(load(ys, out.pending[n])), c.ceiling[i]))
                count = _drop_converged(out, count)
                if not count:
                    break

            for point in range(len(places)):
                v = rho = load(rhos, point)
                cost = c.beta[i] * rho * load(ys, point)
                if has_mobility:
                    v = maximum(_user_jet(mobilities, i, rho, x[0], x[1], x[2], t)[0], 0.0)
                if has_running_cost:
                    x = c.x[places[point], 0], c.x[places[point], 1], c.x[places[point], 2]
                    cost += _user_jet(running_costs, i, rho, x[0], x[1], x[2], t)[0]
                store(out.keep_m, (i, pack, point), v / (c.sigma_m * step_scale[point] + v))
                store(out.cost, (i, pack, point), cost)
            for p in range(reactions):
                for point in range(len(places) if c.last_species[p] == i else 0):
                    v = _reaction_mobility(mean, c, out.frozen, i, p, point, load(rhos, point), load(ys, point))[0]
                    store(out.keep_s, (p, pack, point), v / (c.sigma_s[p] * step_scale[point] + v))

    return kernel(newton_prox, repr(terms))
