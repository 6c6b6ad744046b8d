"""How the graph network learns: advantage actor-critic, with one update for each short rollout.

A state's value is the mean of gamma^T, where T is the slots to its next delivery. A slot's error
is the one-step temporal-difference (TD) error, less the part that `control_variate` explains.
Those errors, summed with weights (gamma × lambda)^k, are the advantages for both critic and actor:
generalized advantage estimation (Schulman and others, 2016).
"""

from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit
from stable_baselines3.common.callbacks import BaseCallback, CallbackList
from stable_baselines3.common.logger import Logger

from repeater_gym.baselines.graph.control_variate import ControlVariate
from repeater_gym.baselines.graph.critic import Critic
from repeater_gym.baselines.graph.curriculum import SHORTEST, SLOTS_A_STAGE, Curriculum
from repeater_gym.baselines.graph.model import Choices, GraphModel, choose, perceptron, plans_of
from repeater_gym.baselines.graph.views import FEATURES
from repeater_gym.baselines.soap import Soap
from repeater_gym.chain import Chain
from repeater_gym.support.errors import TooLargeError

NAME = "graph"
MAX_NODES = 100
_WIDTHS = (48, 32)
_WARM_UP = 30  # updates


@dataclass(frozen=True)
class GraphSettings:
    envs: int = 256  # stepped together
    n_steps: int = 4  # in each environment, for each update
    gamma: float = 0.93
    gae_lambda: float = 0.7
    learning_rate: float = 7e-3  # the actor's, at the start; both fall linearly to 0
    critic_rate: float = 5e-3
    ent_coef: float = 0.1  # at the start
    fading: int = 3  # it falls as this power of the budget that is left
    logit_decay: float = 0.05  # pulls logits to 0 where the entropy's own gradient has vanished
    growing: float = 0.4  # the share of the budget in which the chain grows to its full length

    @property
    def rollout(self) -> int:
        return self.envs * self.n_steps

    def __str__(self) -> str:
        return " ".join(f"{name}={value}" for name, value in asdict(self).items())


def settings_for(chain: Chain, steps: int) -> GraphSettings:
    if chain.objective:
        raise ValueError(
            "The chain is for secret key, but the graph network learns the delivery time. "
            'Train "ppo" or "dqn".'
        )
    if chain.n == 2:
        raise ValueError("n is 2, so the graph network has no repeater to learn for. Give n ≥ 3.")
    if chain.n > MAX_NODES:
        raise TooLargeError(
            f"n is {chain.n:,}, but the graph network trains on up to {MAX_NODES} nodes. "
            "Train it on fewer: it then acts on a chain of any length."
        )
    settings = GraphSettings()
    while settings.envs > 8 and steps < 1_000 * settings.rollout:
        settings = replace(settings, envs=settings.envs // 2)
    lives = 25 if chain.cutoff is None else min(chain.cutoff + 1, 50)
    return replace(settings, gamma=max(settings.gamma, round(1 - 1 / (2 * lives), 3)))


class _Rollout(NamedTuple):
    """`states` and `rewards` are by slot and environment, and `chosen.which` counts both."""

    states: np.ndarray
    rewards: np.ndarray
    chosen: Choices
    residuals: np.ndarray


class Learner(GraphModel):
    """A graph network in training, with what a Stable-Baselines3 callback expects of a model."""

    def __init__(self, chain: Chain, settings: GraphSettings, seed: int) -> None:
        with torch.random.fork_rng(devices=()):
            torch.default_generator.manual_seed(seed)
            self._actor = perceptron([FEATURES, *_WIDTHS, 1])
            self._critic, self._variate = Critic(), ControlVariate(chain.n)
        arrays = [parameter.detach().numpy() for parameter in self._actor.parameters()]
        arrays[-2] *= 0.1  # so that at first each choice has a probability near one half
        super().__init__(chain, list(zip(arrays[::2], arrays[1::2], strict=True)), 0, 0)
        self.settings, self.logger = settings, Logger(None, [])
        self._generator = np.random.default_rng(seed)

    def set_logger(self, logger: Logger) -> None:
        self.logger = logger

    def model(self) -> GraphModel:
        return GraphModel(self.chain, self.layers, self.num_timesteps, self.longest)

    def learn(self, steps: int, callbacks: list[BaseCallback]) -> None:
        settings, callback = self.settings, CallbackList(callbacks)
        stages = settings.growing * steps / (settings.envs * SLOTS_A_STAGE)
        growth = max(self.chain.n - SHORTEST, 0) / max(stages, 1)
        envs = Curriculum(self.chain, settings.envs, growth, self._generator)
        actor = Soap(self._actor.parameters())
        critics = Soap([*self._critic.parameters(), *self._variate.parameters()])
        callback.init_callback(self)  # type: ignore[arg-type]
        callback.on_training_start({"total_timesteps": steps}, {})
        updates = steps // settings.rollout
        for update in range(updates):
            envs.move_on()
            callback.on_rollout_start()
            if (rollout := self._play(envs, callback)) is None:
                break
            callback.on_rollout_end()
            left = 1 - update / updates
            advantages = self._fit_critic(rollout, envs)
            self._reinforce(rollout.chosen, advantages, settings.ent_coef * left**settings.fading)
            schedule = left * min((update + 1) / _WARM_UP, 1)
            actor.step(settings.learning_rate * schedule)
            critics.step(settings.critic_rate * schedule)
        callback.on_training_end()

    def _play(self, envs: Curriculum, callback: BaseCallback) -> _Rollout | None:
        """`None` if the callback stops the training."""
        count, self.longest = len(envs.states), envs.longest
        self.logger.record("train/nodes", self.longest)
        states, rewards, choices, residuals = [envs.states.copy()], [], [], []
        for slot in range(self.settings.n_steps):
            plans = plans_of(self.chain, states[-1], envs.lengths)
            chosen = choose(self.layers, plans, self._generator)
            flags = np.zeros((count, self.chain.n - 2), np.int8)
            flags[chosen.which, chosen.nodes - 1] = chosen.swaps
            rewards.append(reward := envs.step(flags))
            residuals.append(
                self._variate.residuals(states[-1], plans, chosen, envs.states, reward > 0)
            )
            choices.append(chosen._replace(which=chosen.which + slot * count))
            states.append(envs.states.copy())
            self.num_timesteps += count
            callback.update_locals({"rewards": reward[envs.groups[-1]]})
            if not callback.on_step():
                return None
        chosen = Choices(*map(np.concatenate, zip(*choices, strict=True)))
        return _Rollout(
            np.concatenate(states), np.stack(rewards), chosen, np.concatenate(residuals)
        )

    def _fit_critic(self, rollout: _Rollout, envs: Curriculum) -> np.ndarray:
        """Backpropagate to the critic and the control variate. Returns the scaled advantages."""
        gamma, rewards = self.settings.gamma, rollout.rewards
        lengths = np.tile(envs.lengths, len(rewards) + 1)
        logits = self._critic(plans_of(self.chain, rollout.states, lengths))
        logits = logits.view(-1, len(envs.lengths))
        values = expit(logits.detach().numpy())
        values, errors = values[:-1], rewards + (1 - rewards) * gamma * values[1:] - values[:-1]

        # Errors grow with a state's value above the least, and differ a hundredfold by length.
        excess, scales = np.empty_like(errors), np.empty_like(errors)
        for rows in envs.groups:
            own = values[:, rows]
            excess[:, rows] = own - own.min() + 0.1 * own.std() + 1e-4
            roots = np.sqrt(excess[:, rows])
            scales[:, rows] = roots * np.sqrt(np.mean((errors[:, rows] / roots) ** 2) + 1e-12)

        shares = self._variate(rollout.chosen, rollout.residuals, errors.size).view(errors.shape)
        unexplained = torch.from_numpy(errors) - shares * torch.from_numpy(excess)
        (unexplained / torch.from_numpy(scales)).square().mean().backward()

        advantages = unexplained.detach().numpy().copy()
        going_on = gamma * self.settings.gae_lambda * (1 - rewards)
        for slot in reversed(range(len(rewards) - 1)):
            advantages[slot] += going_on[slot] * advantages[slot + 1]
        advantages /= scales
        grads = advantages * np.sqrt(values * (1 - values)) / advantages.size
        logits[:-1].backward(torch.from_numpy(-grads))
        for rows in envs.groups:
            advantages[:, rows] -= advantages[:, rows].mean()
        return advantages.ravel()

    def _reinforce(self, chosen: Choices, advantages: np.ndarray, entropy: float) -> None:
        """Backpropagate the policy gradient, with an entropy bonus, to the actor."""
        probabilities = expit(chosen.logits)
        grads = (probabilities - chosen.swaps) * advantages[chosen.which]
        grads += (
            entropy
            * (probabilities * (1 - probabilities) + self.settings.logit_decay)
            * chosen.logits
        )
        # Most choices are nearly certain and add little, so importance sampling thins them out.
        sizes = abs(grads)
        kept = np.minimum(sizes / (2 * sizes.sum() / max(len(sizes), 1) + 1e-12), 1)
        rows = np.flatnonzero(self._generator.random(len(kept)) < kept)
        logits = self._actor(torch.from_numpy(chosen.views[rows]))[:, 0]
        logits.backward(torch.from_numpy(grads[rows] / kept[rows] / len(advantages)))
