"""Pure JAX: an environment on `exact.tabular`'s arrays, and an actor-critic that is jitted whole.

The learner sees only observations and rewards, as it would from the Gymnasium environment.
"""

import jax
import jax.numpy as jnp
import optax

from repeater_gym import Chain, exact, policies

ENVS, UPDATES, GAMMA = 512, 2_000, 0.9
chain = Chain()
table = exact.tabular(chain, continuing=True)
STATES, ACTIONS = table.rewards.shape
observations, rewards = jnp.asarray(table.observations), jnp.asarray(table.rewards)
cumulative = jnp.asarray(table.transitions.toarray().cumsum(1)).reshape(STATES, ACTIONS, STATES)


def env_step(key, state, action):
    """The next state, and the mean reward."""
    row = cumulative[state, action]
    return jnp.searchsorted(row, row[-1] * (1 - jax.random.uniform(key))), rewards[state, action]


def layer(key, inputs, outputs, scale):
    return scale * jax.random.normal(key, (inputs, outputs)) / inputs**0.5, jnp.zeros(outputs)


def network(params, obs):
    """The actions' logits, and the value."""
    (w1, b1), (w2, b2) = params
    out = jax.nn.relu(obs @ w1 + b1) @ w2 + b2
    return out[..., :-1], out[..., -1]


def loss(params, obs, action, target):
    logits, value = network(params, obs)
    log_p, error = jax.nn.log_softmax(logits), target - value
    gain = log_p[jnp.arange(ENVS), action] * jax.lax.stop_gradient(error - error.mean())
    return (error**2 / 2 - gain + 0.01 * (jnp.exp(log_p) * log_p).sum(1)).mean()


optimizer = optax.adam(optax.linear_schedule(1e-2, 0, UPDATES))


def update(carry, key):
    params, moments, states = carry
    acting, stepping = jax.random.split(key)
    actions = jax.random.categorical(acting, network(params, observations[states])[0])
    after, reward = jax.vmap(env_step)(jax.random.split(stepping, ENVS), states, actions)
    target = reward + GAMMA * network(params, observations[after])[1]
    grads = jax.grad(loss)(params, observations[states], actions, target)
    change, moments = optimizer.update(grads, moments)
    return (optax.apply_updates(params, change), moments, after), None


@jax.jit
def train(key):
    first, second, starting, learning = jax.random.split(key, 4)
    params = layer(first, observations.shape[1], 128, 1.4), layer(second, 128, ACTIONS + 1, 0.01)
    states = jax.random.choice(starting, STATES, (ENVS,), p=jnp.asarray(table.start))
    carry = params, optimizer.init(params), states
    return jax.lax.scan(update, carry, jax.random.split(learning, UPDATES))[0][0]


params = train(jax.random.key(0))
policy = policies.batched(jax.jit(lambda obs: network(params, obs)[0].argmax(1)))
print(f"gap to the optimum: {exact.score(chain, policy).gap:.2%}")
