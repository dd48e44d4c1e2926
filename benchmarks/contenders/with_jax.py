"""JAX in float64: cosine modes, `lax.scan`, `jax.checkpoint` and `value_and_grad`."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.contenders import data
from benchmarks.contenders.data import Array, Contender

jax.config.update("jax_enable_x64", True)


def prepare(cells: int, policy: Array, transform: str) -> Contender:
    """`transform` is "dense" or "fft"; the benchmark times both, and counts the faster."""
    n, dt = cells + 1, data.HORIZON / len(policy)
    line = data.line_matrices(cells)[0]
    weights = np.outer(line, line)
    angles = np.pi * np.arange(n) / cells
    stiff, mass = 2 * (1 - np.cos(angles)) * (cells / 2) ** 2, (2 + np.cos(angles)) / 3
    symbol = 1 + dt * data.DIFFUSION * (np.outer(stiff, mass) + np.outer(mass, stiff))
    gain = 1 / (symbol * (2 * cells) ** 2)
    matrix = np.cos(np.outer(np.arange(n), angles)) * line * cells

    def along_rows(u: Array) -> Array:
        return jnp.fft.rfft(jnp.concatenate([u, u[..., -2:0:-1]], axis=-1)).real

    def cosine(u: Array) -> Array:
        if transform == "dense":
            return matrix @ u @ matrix.T
        return along_rows(along_rows(u).swapaxes(-1, -2))  # transposed; the next call undoes it

    # The solve is self-adjoint in the weights, which spares JAX the transposed FFTs.
    @jax.custom_vjp
    def solve(u: Array) -> Array:
        return cosine(gain * cosine(u))

    solve.defvjp(lambda u: (solve(u), None), lambda _, g: (weights * solve(g / weights),))

    @jax.checkpoint
    def react(k: Array, p: Array, controls: Array) -> tuple[Array, Array, Array]:
        c, tau, xi = controls
        produced = data.production(k, tau)
        return (
            k + dt * data.capital_rate(k, p, c, produced),
            p + dt * data.pollution_rate(p, xi, jnp.vdot(weights, produced)),
            jnp.vdot(weights, data.payoff(k, p, c, tau, xi)),
        )

    def step(state: tuple[Array, Array], controls: Array) -> tuple[tuple[Array, Array], Array]:
        k, p, payoff = react(*state, controls)
        return (solve(k), solve(p)), payoff

    start = data.initial(*np.meshgrid(*[np.linspace(-1, 1, n)] * 2))
    both = jax.jit(jax.value_and_grad(lambda u: dt * jax.lax.scan(step, start, u)[1].sum()))
    controls = jnp.asarray(policy.reshape(-1, 3, n, n))
    return lambda: jax.block_until_ready(both(controls))
