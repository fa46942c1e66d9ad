"""Models whose infections are susceptibles times a weighted sum of the infected, and whose other flows are linear.

These are the matrix-SIR models of Avram, Adenane and Ketcheson (2021), with any groups. Their final size needs no
run: from susceptibles s and infected x, the cumulative hazard h solves h = B V^-1 (x + A s (1 - exp(-h))).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from epijax.analysis.existence import Flag, Reason
from epijax.analysis.linearisation.linear import Linear
from epijax.analysis.linearisation.matrices import Matrix, Vector, epsilon, ratio, solve_dominant, spread
from epijax.analysis.linearisation.steady import made_susceptible, only_derivative, value_of
from epijax.analysis.roles import Roles, is_autonomous, net_vector, pack, reachable, roles_of, unpack
from epijax.core.flows import Flow, Infection
from epijax.core.model import Model
from epijax.core.transforms.shapes import Sizes
from epijax.core.validation.structure import structure_of
from epijax.runtime.arrays import is_traced


class Bilinear(NamedTuple):
    """With s the susceptibles and x the carriers: s' = -s (B x) and x' = A (s (B x)) - V x."""

    A: Matrix
    B: Matrix
    V: Matrix


def _split(model: Model, values: Sizes) -> tuple[list[Flow], list[Flow]]:
    flows = model.flows_at(0.0, values).values()
    return [f for f in flows if isinstance(f, Infection)], [f for f in flows if not isinstance(f, Infection)]


def bilinear_form(model: Model, roles: Roles, values: Sizes) -> Bilinear:
    """The matrices of a bilinear model, for a population of the size in `values`."""
    shape = model.shape
    base = made_susceptible(model, roles, values, roles.carriers)
    for home in dict.fromkeys(roles.home.values()):  # spread evenly, so that an empty class has its rates too
        classes = [name for name in roles.susceptible if roles.home[name] == home]
        base |= dict.fromkeys(classes, sum(base[name] for name in classes) / len(classes))

    def rates(x: Vector) -> tuple[list[jax.Array], Vector]:
        infections, others = _split(model, base | unpack(x, roles.carriers, shape))
        hazards = [ratio(jnp.broadcast_to(flow.rate, shape), base[str(flow.source)]).ravel() for flow in infections]
        return hazards, -net_vector(others, roles.carriers, shape)

    size = int(np.prod(shape, dtype=int))
    hazards, V = jax.jacfwd(rates)(jnp.zeros(size * len(roles.carriers)))
    routes = [(flow.source, flow.target) for flow in structure_of(model).flows.values() if flow.is_infection]

    def hazard(source: str, targets: tuple[str, ...]) -> Matrix:
        chosen = [part for part, (a, b) in zip(hazards, routes, strict=True) if a == source and b in targets]
        return sum(chosen, jnp.zeros_like(hazards[0]))

    total = {source: hazard(source, roles.carriers) for source in roles.susceptible}
    A = [
        [jnp.diag(ratio(hazard(source, (target,)).sum(axis=1), total[source].sum(axis=1))) for source in total]
        for target in roles.carriers
    ]
    return Bilinear(jnp.block(A), jnp.concatenate(list(total.values())), V)


def is_bilinear(model: Model) -> bool:
    """Whether a normalised model is bilinear. With traced parameters: whether it is, whatever their values."""
    structure, roles = structure_of(model), roles_of(model)
    flows = structure.flows.values()
    if structure.rough or not is_autonomous(model):
        return False
    if any(flow.is_infection and flow.source not in roles.susceptible for flow in flows):
        return False
    backwards = [(flow.target, flow.source) for flow in flows]
    exits = [flow.source for flow in flows if flow.target not in roles.carriers]
    if not set(roles.carriers) <= reachable(exits, backwards):
        return False
    if any(is_traced(leaf) and not eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(model)):
        return False
    # Smooth flows that are bilinear at arbitrary values are so at all, so arbitrary ones stand in for the traced.
    random = np.random.default_rng(0)
    model = jax.tree.map(
        lambda leaf: random.uniform(0.1, 0.4, leaf.shape).astype(leaf.dtype) if is_traced(leaf) else leaf, model
    )
    shares = {name: random.uniform(0.5, 1.5, model.shape) for name in model.compartments}
    with jax.core.eval_context():  # the answer chooses the code to trace, so it is needed now
        return bool(_fits(model, shares))


@eqx.filter_jit
def _fits(model: Model, shares: Sizes) -> Flag:
    """Whether the matrices of one state give the flows at another, to which the flows could lead."""
    roles, shape, names = roles_of(model), model.shape, model.compartments
    people = sum(jnp.abs(size) for size in model.start().values())
    values = {name: share * people / len(names) for name, share in shares.items()}
    form = bilinear_form(model, roles, values)
    moves = [net_vector([flow], names, shape) for flow in model.flows_at(0.0, values).values()]
    y = pack(values, names)
    y += sum(ratio(move, jnp.max(ratio(abs(move), y))) * 0.3 / (index + 2) ** 1.5 for index, move in enumerate(moves))
    values = unpack(y, names, shape)
    s, x = pack(values, roles.susceptible), pack(values, roles.carriers)
    infections, others = _split(model, values)
    new = s * (form.B @ x)

    def other_rates(values: Sizes) -> list[jax.Array]:
        return [jnp.asarray(flow.rate, float) for flow in _split(model, values)[1]]

    carried = {name: size * (name in roles.carriers) for name, size in values.items()}
    linear_rates = jax.jvp(other_rates, (made_susceptible(model, roles, values, roles.carriers),), (carried,))[1]
    pairs = [
        (net_vector(infections + others, roles.susceptible, shape), -new),
        (net_vector(infections, roles.carriers, shape), form.A @ new),
        (net_vector(others, roles.carriers, shape), -form.V @ x),
        *zip(other_rates(values), linear_rates, strict=True),
    ]
    tolerance = 1e4 * epsilon()
    return jnp.all(jnp.array([jnp.abs(a - b).max() <= tolerance * jnp.abs(a).max() for a, b in pairs]))


def solve_final_size(form: Bilinear, s: Vector, x: Vector) -> tuple[Vector, Vector, Reason]:
    """The susceptibles who will be infected, the time integral of the carriers, and any reason against them.

    With no carriers at all, it is the limit as the first cases become few.
    """
    stays, why = Linear(form.B, form.V, np.arange(0), 0).stays(jnp.column_stack([form.A, x]))
    exposure = form.B @ stays
    per_case, from_first = exposure[:, :-1], exposure[:, -1]
    # The largest solution would also infect groups that no chain of cases can reach.
    reached = spread(per_case * s[None, :], jnp.all(x == 0) | (from_first > 0))
    hazard = _cumulative_hazard(per_case * s[None, :] * reached[None, :], from_first)
    infected = -s * jnp.expm1(-hazard)
    return infected, stays @ jnp.append(infected, 1.0), why


def _cumulative_hazard(matrix: Matrix, offset: Vector) -> Vector:
    """The largest solution of h = offset + matrix (1 - exp(-h)). From above, Newton's method falls straight to it."""
    identity = jnp.eye(len(offset))

    def residual(h: Vector, matrix: Matrix, offset: Vector) -> Vector:
        return h - offset + matrix @ jnp.expm1(-h)

    fixed = jax.lax.stop_gradient((matrix, offset))

    def slope(h: Vector) -> Matrix:
        return identity * (1 + 4 * epsilon()) - fixed[0] * jnp.exp(-h)[None, :]

    def step(carry: PyTree) -> PyTree:
        count, h, _ = carry
        move = solve_dominant(slope(h), residual(h, *fixed)[:, None])[:, 0]
        return count + 1, jnp.maximum(h - move, 0.0), jnp.any(move > 1e3 * epsilon() * h)

    highest = fixed[1] + fixed[0].sum(axis=1)
    root = jax.lax.while_loop(lambda carry: carry[2] & (carry[0] < 100), step, (0, highest, True))[1]
    inverse, moved = solve_dominant(slope(root), identity), root
    for _ in range(2):  # each step makes one more order of derivative exact
        moved = moved - inverse @ only_derivative(residual(moved, matrix, offset))
    return value_of(root, moved)
