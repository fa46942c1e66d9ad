import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from epijax.inference.density.no_u_turn import DEEPEST_TREE, UNIFORMS, Chain, Transitions, advance

# Logarithms of gamma variables: skewed, and of unequal widths. Nothing can be computed beyond the wall.
ROWS = 32
SHAPES, WALL = np.array([1.0, 2.0, 9.0]), 6.0


def potential(x):
    return (np.e**x - SHAPES * x).sum()


def slope(x):
    return np.e**x - SHAPES


def gradient(x):
    inside = x.max() < WALL
    return jnp.where(inside, potential(x), jnp.inf), jnp.where(inside, slope(x), 0.0), 2 * x


compiled = jax.jit(functools.partial(advance, gradient))


def chain_at(x, step):
    return Chain.at(x, potential(x), slope(x), np.log(step))


def run(chain, calls, rng):
    blocks = []
    for _ in range(calls):
        chain, records, _ = compiled(chain, rng.normal(size=(ROWS, 3)), ROWS, rng.random(UNIFORMS))
        blocks.append(np.asarray(records))
    records = np.concatenate(blocks)
    return chain, Transitions.of(records[Transitions.of(records).leapfrogs > 0])


@pytest.mark.parametrize("step", [0.12, 0.55])  # deep trees; and errors in the energy that the weights must undo
def test_the_draws_follow_the_target(step):
    _, seen = run(chain_at(np.log(SHAPES), step), 2000, np.random.default_rng(0))
    for column, shape in zip(seen.position.T, SHAPES, strict=True):
        assert stats.kstest(column[::8], stats.loggamma(shape).cdf).pvalue > 1e-3
    assert seen.position.var(axis=0) == pytest.approx(special.polygamma(1, SHAPES), rel=0.05)
    np.testing.assert_allclose(seen.gradient, slope(seen.position), atol=1e-9)


def by_recursion(x, momentum, step, uniforms):
    """The energy at each leaf, by Hoffman and Gelman's recursion, with Betancourt's criterion."""
    energies = []

    def turns(leaves):
        momenta = np.array([own for _, own in leaves])
        between = momenta.sum(axis=0) - (momenta[0] + momenta[-1]) / 2
        return len(leaves) > 1 and min(between @ momenta[0], between @ momenta[-1]) <= 0

    def build(x, momentum, step, depth):
        if not depth:
            halfway = momentum - step / 2 * slope(x)
            x = x + step * halfway
            momentum = halfway - step / 2 * slope(x)
            energies.append(potential(x) + momentum @ momentum / 2)
            return [(x, momentum)]
        first = build(x, momentum, step, depth - 1)
        second = first and build(*first[-1], step, depth - 1)
        return first + second if second and not turns(first + second) else None

    leaves = [(x, momentum)]
    for depth in range(DEEPEST_TREE):
        if uniforms[len(energies)] < 0.5:
            leaves, step = leaves[::-1], -step
        if not (new := build(*leaves[-1], step, depth)) or turns(leaves := leaves + new):
            break
    return np.array(energies)


def test_each_tree_is_the_one_that_the_recursion_builds():
    rng, sizes = np.random.default_rng(1), set()
    for step in [1e-4, *rng.uniform(0.02, 0.4, 150)]:
        x, momenta, uniforms = np.log(rng.gamma(SHAPES)), rng.normal(size=(ROWS, 3)), rng.random(UNIFORMS)
        found = Transitions.of(np.asarray(compiled(chain_at(x, step), momenta, 1, uniforms)[1])[0])
        energies = by_recursion(x, momenta[0], step * (0.8 + 0.3 * uniforms[0, 3]), uniforms[:, 0])
        first = potential(x) + momenta[0] @ momenta[0] / 2
        assert found.leapfrogs == len(energies)
        assert found.acceptance == pytest.approx(np.minimum(np.exp(first - energies), 1).mean())
        assert np.abs(np.append(energies, first) - found.energy).min() < 1e-9
        sizes.add(len(energies))
    assert 2**DEEPEST_TREE - 1 in sizes and any(size & (size + 1) for size in sizes)  # some end within a doubling


def test_the_step_is_tuned_to_the_acceptance_rate():
    _, seen = run(chain_at(np.log(SHAPES), 0.01)._replace(adapt_to=np.array(0.8)), 40, np.random.default_rng(2))
    assert seen.acceptance[200:].mean() == pytest.approx(0.8, abs=0.02)


def test_a_failure_ends_the_trajectory_and_is_never_drawn():
    _, seen = run(chain_at(np.log(SHAPES), 3.0), 10, np.random.default_rng(3))
    assert seen.failed.any() and seen.diverging[seen.failed].all() and (seen.diverging & ~seen.failed).any()
    assert np.isfinite(seen.potential).all()


def test_a_call_ends_before_its_random_numbers_do():
    _, seen = run(chain_at(np.log(SHAPES), 0.01), 1, np.random.default_rng(4))
    assert 0 < len(seen.leapfrogs) < ROWS and seen.leapfrogs.sum() <= UNIFORMS[0]


def test_a_chain_that_does_not_move_evaluates_the_rows():
    rows = np.random.default_rng(5).normal(size=(ROWS, 3))
    rows[1] = 2 * WALL
    still = chain_at(np.zeros(3), 1.0)._replace(moves=np.False_)
    _, records, extra = compiled(still, rows, 4, np.zeros(UNIFORMS))
    found = Transitions.of(np.asarray(records)[:4])
    assert found.potential == pytest.approx([potential(rows[0]), np.inf, potential(rows[2]), potential(rows[3])])
    np.testing.assert_allclose(found.gradient[[0, 2, 3]], slope(rows[[0, 2, 3]]))
    np.testing.assert_array_equal(extra, 2 * rows[3])
