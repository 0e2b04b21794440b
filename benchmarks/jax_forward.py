"""The same likelihood as a jitted JAX forward algorithm, in its fastest form: scaled probabilities."""

import jax
import jax.numpy as jnp
from scipy.special import gammaln

jax.config.update("jax_enable_x64", True)


def value_and_gradient(frame, family):
    """For ``panels.model``, with ``theta`` in its order. Subjects are on the last axis."""
    n, T = frame.id.nunique(), frame.t.max()
    x = frame.filter(like="x").to_numpy().reshape(n, T, 5).transpose(2, 1, 0)
    seen, y = (column.to_numpy().reshape(n, T).T for column in (frame.y.notna(), frame.y.fillna(0)))
    data = [jnp.asarray(a) for a in (x, y, seen, gammaln(abs(y) + 1), seen.sum(axis=0) * 1.0)]

    def loglik(theta, x, y, seen, log_factorial, S):
        eta = jnp.tensordot(theta[:5], x, 1)[:, None] + theta[5:8, None]
        if family == "poisson":
            log_density = y[:, None] * eta - jnp.exp(eta) - log_factorial[:, None]
        else:
            log_density = jax.scipy.stats.norm.logpdf(y[:, None], eta, jnp.exp(theta[8]))
        log_density = jnp.where(seen[:, None], log_density, 0.0)
        top = jax.lax.stop_gradient(log_density.max(axis=1, keepdims=True))
        emission = jnp.exp(log_density - top)
        coef = jnp.pad(theta[-16:].reshape(4, 2, 2), ((0, 0), (0, 1), (0, 0)))
        probs = jax.nn.softmax(coef[..., :1] + coef[..., 1:] * S, axis=1)

        def step(predicted, emitted):
            joint = predicted * emitted
            mass = joint.sum(axis=0)
            return ((joint / mass)[:, None] * probs[1:]).sum(axis=0), jnp.log(mass).sum()

        return jax.lax.scan(step, probs[0], emission)[1].sum() + top.sum()

    compiled = jax.jit(jax.value_and_grad(loglik))
    return lambda theta: jax.block_until_ready(compiled(theta, *data))
