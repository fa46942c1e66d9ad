"""Next-generation operators on a grid of ages or places. Neither is ever held as a matrix.

In space the operator is F (V - D Laplacian)^-1. In age it follows a generation of cases along x'(a) = -V(a) x(a), and
adds up the infections that they cause (Inaba 1990). Arnoldi's method finds the dominant eigenvalue of either.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Float, PyTree

from epijax.analysis.existence import Flag, Reason, Why, first_reason
from epijax.analysis.linearisation.linear import is_nonlinear, linearise, saturation
from epijax.analysis.linearisation.matrices import Matrix, Vector, epsilon, ratio
from epijax.analysis.linearisation.steady import before_infection, disease_free
from epijax.analysis.roles import Roles, pack, roles_of
from epijax.core.families.ageing import Aged
from epijax.core.families.diffusion import Diffused
from epijax.core.flows import Flow, Infection, net_change
from epijax.core.model import Model, Transform
from epijax.core.transforms.shapes import PerGroup, Sizes
from epijax.runtime.arrays import Array, Scalar

_KRYLOV, _MOST_RESTARTS = 20, 100


def _leading_vector(apply: Callable[[Array], Array], size: int) -> tuple[Vector, Flag]:
    """The eigenvector of the rightmost eigenvalue, by restarted Arnoldi, and whether it was found."""
    width = min(_KRYLOV, size)

    def extend(carry: PyTree) -> PyTree:
        index, basis, small = carry
        image = apply(basis[index])
        before = jnp.linalg.norm(image)
        for _ in range(2):
            overlaps = basis @ image
            image, small = image - overlaps @ basis, small.at[:, index].add(overlaps)
        norm = jnp.linalg.norm(image)
        norm = jnp.where(norm > epsilon() ** 0.6 * before, norm, 0.0)
        return index + 1, basis.at[index + 1].set(ratio(image, norm)), small.at[index + 1, index].set(norm)

    def restart(carry: PyTree) -> PyTree:
        count, vector, _ = carry
        start = (0, jnp.zeros((width + 1, size)).at[0].set(vector), jnp.zeros((width + 1, width)))
        _, basis, small = jax.lax.while_loop(lambda c: (c[0] < width) & jnp.any(c[1][c[0]] != 0), extend, start)
        scale = jnp.abs(small).sum(axis=0).max()
        power = ratio(small[:-1], scale) + jnp.eye(width)
        power = jax.lax.fori_loop(0, 40, lambda _, p: (square := p @ p) / jnp.abs(square).max(), power)
        mix = power[:, 0] / jnp.linalg.norm(power[:, 0])
        image = small @ mix
        residual = jnp.linalg.norm(image - (mix @ image[:-1]) * jnp.append(mix, 0.0))
        return count + 1, mix @ basis[:-1], ratio(residual, scale)

    allowed = epsilon() ** 0.4
    start = (0, jnp.full(size, size**-0.5), jnp.inf)
    _, vector, residual = jax.lax.while_loop(lambda c: (c[0] < _MOST_RESTARTS) & (c[2] > allowed), restart, start)
    return vector, residual <= allowed


def _radius(apply: Callable[[Array], Array], shape: tuple[int, ...]) -> tuple[jax.Array, Reason]:
    size = math.prod(shape)

    def flat(vector: Vector) -> Vector:
        return apply(vector.reshape(shape)).ravel()

    # The search needs no derivative, so it gets the operator's arrays as constants.
    forward = jax.lax.stop_gradient(jax.linearize(flat, jnp.ones(size))[1])
    right, right_found = _leading_vector(forward, size)
    left, left_found = _leading_vector(lambda vector: jax.linear_transpose(forward, right)(vector)[0], size)
    image = flat(right)
    radius = jnp.where(jnp.any(image != 0), left @ image / (left @ right), 0.0)
    return radius, first_reason(
        (~jnp.isfinite(radius), Why.NOT_FINITE), (~jnp.logical_and(left_found, right_found), Why.UNSOLVED)
    )


class _StartingFrom(Transform):
    sizes: Mapping[str, Any]

    def start(self) -> dict[str, Any]:
        return dict(self.sizes)


def diffusion_radius(model: Diffused, t: Scalar, values: Sizes | None) -> tuple[jax.Array, Reason]:
    """The radius of F (V - D Laplacian)^-1. For R0 each place is settled by itself, from its starting density."""
    model = cast(Diffused, model.tabulated().at(t))
    roles, area = roles_of(model.base), math.prod(model.widths)
    axes, groups = tuple(range(-len(model.cells), 0)), math.prod(model.base.shape)

    def local(base: Model, sizes: Sizes) -> tuple[Matrix, Matrix, Reason]:
        densities = {name: size / area for name, size in sizes.items()}
        why: Reason = 0
        if values is None:
            densities, _, why = disease_free(_StartingFrom(base, densities), roles, t)
        linear = linearise(base, roles, t, densities, present=values is not None)
        return linear.arrivals @ linear.new, linear.transitions, first_reason(why, linear.why)

    sizes = {name: jnp.asarray(size, float) for name, size in (values or model.start()).items()}
    new, transitions, why = model.in_each_cell(local, sizes)
    moving = jnp.repeat(jnp.array([model.coefficients().get(name, 0.0) for name in roles.carriers]), groups)
    on_grid = moving.reshape((-1,) + (1,) * len(axes))
    edges = model.loss_at_edges()[None]

    def stays(people: Array) -> Array:
        leaving = on_grid * (edges * people - model.laplacian(people))
        return jnp.einsum("ab...,b...->a...", transitions, people) + leaving

    # With the rates averaged over space, sines or cosines solve it exactly; they precondition the rest.
    sides = zip(model.cells, model.widths, strict=True)
    waves = [(2 - 2 * np.cos(np.pi * np.arange(2 * n) / n)) / width**2 for n, width in sides]
    spectrum: Any = sum(np.meshgrid(*waves[:-1], waves[-1][: model.cells[-1] + 1], indexing="ij"))
    spectrum.flat[0] += model.absorbing  # an odd extension has no mean
    mean = jax.lax.stop_gradient(jnp.diagonal(transitions.mean(axis=axes)).reshape(on_grid.shape))
    damping = mean + jax.lax.stop_gradient(on_grid) * spectrum[None]

    def precondition(people: Array) -> Array:
        for axis in axes:
            people = jnp.concatenate([people, (-1 if model.absorbing else 1) * jnp.flip(people, axis)], axis)
        solved = jnp.fft.irfftn(jnp.fft.rfftn(people, axes=axes) / damping, people.shape[1:], axes)
        return solved[(slice(None), *map(slice, model.cells))]

    def solve(operator: Callable[[Array], Array], people: Array) -> Array:
        solved = bicgstab(operator, people, M=precondition, tol=epsilon() ** 0.7, maxiter=1000)[0]
        residual = jnp.linalg.norm((operator(solved) - people).ravel())
        return jnp.where(residual > epsilon() ** 0.45 * jnp.linalg.norm(people.ravel()), jnp.nan, solved)

    def generation(cases: Array) -> Array:
        return jnp.einsum("ab...,b...->a...", new, jax.lax.custom_linear_solve(stays, cases, solve, solve))

    radius, unsolved = _radius(generation, (len(moving), *model.cells))
    return radius, first_reason(why.max(), unsolved)


def _per_head_matrices(model: Aged, flows: Mapping[str, Flow], names: tuple[str, ...]) -> tuple[jax.Array, jax.Array]:
    """By (group..., age, target, source): the rates between `names` at one age, and those that restart age."""
    along, restarting = (jnp.zeros((*model.shape, len(names), len(names))) for _ in range(2))
    for name, flow in flows.items():
        if flow.source in names:
            source = names.index(flow.source)
            along = along.at[..., source, source].add(-flow.rate)
            if flow.target in names and not isinstance(flow, Infection) and model.restarts(name):
                restarting = restarting.at[..., names.index(flow.target), source].add(flow.rate)
            elif flow.target in names and not isinstance(flow, Infection):
                along = along.at[..., names.index(flow.target), source].add(flow.rate)
    return along, restarting


def _march(rates: Float[Array, "age group state state"], width: float) -> Callable[[Array, Array], jax.Array]:
    """The steady people by (age, group, compartment), from those who enter each class and those who enter at 0.

    Within a class the exponential is its (1, 2) Pade approximant, which stays right for a stay far shorter than it.
    """
    identity = jnp.broadcast_to(jnp.eye(rates.shape[-1]), rates.shape)
    z = width * rates
    inverse = jnp.linalg.inv(identity - 2 * z / 3 + z @ z / 6)
    through, mean, half = (inverse @ top for top in (identity + z / 3, identity - z / 6, identity / 2 - z / 6))
    idle = jnp.all(rates[-1] == 0, axis=-2, keepdims=True)  # a class that nobody leaves: as good as for ever
    last = jnp.linalg.inv(epsilon() * idle * identity[-1] - rates[-1])

    def times(matrix: Array, vector: Array) -> jax.Array:
        return jnp.einsum("...ab,...b->...a", matrix, vector)

    def people(entering: Array, at_zero: Array) -> jax.Array:
        def cross(flux: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            return times(own[0], flux) + own[1], flux

        fluxes = jax.lax.scan(cross, at_zero, (through, times(mean, entering)))[1]
        held = width * (times(mean, fluxes) + times(half, entering))
        return jnp.concatenate([held[:-1], times(last, fluxes[-1] + entering[-1])[None]])

    return people


def _by_age(matrices: Array) -> jax.Array:
    return jnp.moveaxis(matrices.reshape(-1, *matrices.shape[-3:]), 1, 0)


def _healthy_by_age(model: Aged, roles: Roles, t: Scalar) -> dict[str, Any]:
    """The starting ages with no disease. The newborn then age through vaccination, waning and the like."""
    values = {name: jnp.asarray(size, float) for name, size in before_infection(model, roles).items()}
    if len(roles.healthy) < 2 or not roles.moves_without_disease:
        return values
    flows = model.per_head(t, values)
    births = [flow for flow in flows.values() if flow.source is None]
    if not births:
        settled = disease_free(model.base, roles, t)[0]
        people = sum(values[name] for name in roles.healthy)
        total = sum(settled[name] for name in roles.healthy)
        return values | {name: people * jnp.asarray(settled[name] / total)[..., None] for name in roles.healthy}
    born = jnp.stack(list(net_change(births, roles.healthy, model.base.shape).values()), axis=-1)
    rates = _by_age(_per_head_matrices(model, flows, roles.healthy)[0])
    steady = _march(rates, model.widths[0])(jnp.zeros(rates.shape[:-1]), born.reshape(-1, len(roles.healthy)))
    settled = dict(zip(roles.healthy, steady.T.reshape(-1, *model.shape), strict=True))
    for home in dict.fromkeys(roles.home.values()):
        names = [name for name in roles.healthy if roles.home.get(name) == home]
        scale = ratio(sum(values[name] for name in names), sum(settled[name] for name in names))
        values |= {name: scale * settled[name] for name in names}
    return values


def age_radius(model: Aged, t: Scalar, values: Sizes | None) -> tuple[jax.Array, Reason]:
    """The radius of Inaba's (1990) operator: a generation of cases ages, and infects by age as it goes."""
    model = cast(Aged, model.tabulated().at(t))
    roles = roles_of(model.base)
    names, ages = roles.carriers, model.cells[0]
    sizes = _healthy_by_age(model, roles, t) if values is None else dict(values)
    along, restarting = map(_by_age, _per_head_matrices(model, model.per_head(t, sizes), names))
    march = _march(along, model.widths[0])
    total = model.pooled(model.state(sizes).total)

    def infections(people: Array) -> jax.Array:
        carriers = dict(zip(names, people.T.reshape(-1, *model.shape), strict=True))
        rows = []
        for at_zero in (False, True):
            cases = [
                Flow(None, flow.target, flow.rate * sizes[flow.source])
                for name, flow in model.per_head(t, sizes | carriers, total=total).items()
                if flow.source and isinstance(flow, Infection) and model.restarts(name) == at_zero
            ]
            rows.append(jnp.stack(list(net_change(cases, names, model.shape).values())).reshape(len(names), -1, ages).T)
        return jnp.concatenate([rows[0], rows[1].sum(axis=0, keepdims=True)])

    nobody = jnp.zeros(along.shape[:-1])
    imported, linear = jax.linearize(infections, nobody)
    scale: PerGroup = 1.0
    nonlinear: Flag = False
    if values is not None:
        present = pack(values, names).reshape(len(names), -1, ages).T.astype(float)
        caused, expected = infections(present) - imported, linear(present)
        scale = saturation(caused, expected, imported)
        nonlinear = is_nonlinear(linear(jnp.ones_like(nobody)), caused - 1e-9 * imported)

    def restarts(people: Array) -> jax.Array:
        return jnp.einsum("agbc,agc->gb", restarting, people)

    again = jax.vmap(lambda unit: restarts(march(nobody, nobody[0] + unit[None])), out_axes=-1)(jnp.eye(len(names)))
    rounds = jnp.linalg.inv(jnp.eye(len(names))[None] - again)

    def generation(cases: Array) -> Array:
        people = march(cases[:-1], cases[-1])
        if any(model.restarts(name) and flow.source in names for name, flow in model.per_head(t, sizes).items()):
            people += march(nobody, jnp.einsum("gbc,gc->gb", rounds, restarts(people)))
        return scale * linear(people)

    radius, why = _radius(generation, (ages + 1, *nobody.shape[1:]))
    return radius, first_reason((nonlinear, Why.NONLINEAR), (radius > epsilon() ** -0.7, Why.ENDLESS), why)
