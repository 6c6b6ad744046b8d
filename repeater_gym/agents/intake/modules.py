"""A `torch.nn.Module` as an agent. Importing this does not import torch."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from repeater_gym.agents.agent import Agent, Ask, Interface, explored
from repeater_gym.agents.intake import layers
from repeater_gym.agents.probe import states_met
from repeater_gym.chain import Chain, flag_count
from repeater_gym.slot import actions
from repeater_gym.slot.dynamics import empty_states
from repeater_gym.support import checks


def is_module(policy: Any) -> bool:
    return layers.is_a(policy, "torch.Module")


def acts_by_itself(module: Any, obs: np.ndarray, count: int, mode: str) -> bool:
    """Whether it turns a NumPy observation into an action, and so is a callable like any other."""
    with _evaluating(module), suppress(Exception):
        actions.checked_flags([module(obs.copy())], 1, count, mode)
        return True
    return False


class Scorer:
    """Asks a module for a score of each action or each flag. `widths` lists how many fit."""

    def __init__(self, module: Any, sample: np.ndarray, widths: Sequence[int]) -> None:
        import torch

        if any(
            isinstance(one, torch.nn.RNNBase | torch.nn.RNNCellBase) for one in module.modules()
        ):
            raise ValueError(
                f"policy is a recurrent {type(module).__name__}, and a module is given no memory. "
                "Time its episodes in the environment, or if it needs none, use policies.batched."
            )
        self._module, self._widths = module, widths
        self.width = self._scores(sample).shape[1]
        # Only its last operation tells probabilities from scores that happen to lie in [0, 1].
        self._gives_probabilities = False
        with suppress(Exception):
            last = type(self._scores(sample, traced=True).grad_fn).__name__
            self._gives_probabilities = last.startswith(("Softmax", "Sigmoid"))

    def probabilities(self, seen: np.ndarray, joint: bool, deterministic: bool) -> np.ndarray:
        """For each action if `joint`, and else for each flag."""
        import torch

        scores = self._scores(seen).double().cpu()
        if scores.isnan().any():
            row = scores[scores.isnan().any(1)][0].tolist()
            raise ValueError(f"policy gave the scores {checks.shown(row)}. Give numbers.")
        if self._gives_probabilities:
            scores = scores.log() if joint else scores.logit()
        if not deterministic:
            return (scores.softmax(1) if joint else scores.sigmoid()).numpy()
        if joint:
            return torch.nn.functional.one_hot(scores.argmax(1), self.width).numpy()
        return (scores > 0).numpy().view(np.int8)

    def best(self, seen: np.ndarray) -> np.ndarray:
        return self.probabilities(seen, joint=True, deterministic=True).argmax(axis=1)

    def _scores(self, seen: np.ndarray, traced: bool = False) -> Any:
        import torch

        module, batch = self._module, torch.tensor(seen, requires_grad=traced)
        like = next((one for one in module.parameters() if one.is_floating_point()), batch)
        wanted = f"a score for each action or each flag: {' or '.join(map(str, self._widths))}"
        try:
            with _evaluating(module), torch.set_grad_enabled(traced):
                answer = _called(module, batch.to(like, copy=traced))
        except (RuntimeError, TypeError, AttributeError) as error:
            raise ValueError(
                f"policy is a {type(module).__name__} that fails on a float32 batch of shape "
                f"{seen.shape}: {error}. Give a module from such a batch to {wanted}, or pass the "
                "observation= that it takes."
            ) from error
        parts = [getattr(one, "logits", one) for one in _listed(answer)]
        tensors = [one for one in parts if isinstance(one, torch.Tensor)]
        shapes = [(len(seen), width) for width in self._widths]
        fitting = [one for one in tensors if one.shape in shapes]
        if len(fitting) > 1:  # such as scores, and the chosen action as a one-hot row
            fitting = [one for one in fitting if one.is_floating_point()]
        if len(fitting) != 1:
            given = ", ".join(str(tuple(one.shape)) for one in tensors) or checks.shown(answer)
            raise ValueError(
                f"policy is a {type(module).__name__} that returns {given} for {len(seen)} "
                f"observations. Return one tensor, with {wanted} in a row. For a function that "
                "returns actions, use policies.batched."
            )
        return fitting[0]


def _called(module: Any, batch: Any) -> Any:
    """Tianshou's policies take a `Batch`, and give a distribution or else their greedy actions."""
    if layers.is_a(module, "tianshou.Algorithm"):
        module = module.policy
    if not layers.is_a(module, "tianshou.Policy"):
        return module(batch)
    wrap = sys.modules["tianshou.data"].Batch
    answer = module(wrap(obs=batch, info=wrap()))
    if "dist" in answer:
        return answer.dist
    probabilities = explored(answer.act, module.action_space.n, getattr(module, "eps_inference", 0))
    return batch.new_tensor(probabilities).log()


def _listed(answer: Any) -> Sequence[Any]:
    return answer if isinstance(answer, tuple | list) else [answer]


@contextmanager
def _evaluating(module: Any) -> Iterator[None]:
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


def module_agent(interface: Interface, module: Any, mode_given: bool, deterministic: bool) -> Agent:
    count = flag_count(interface.chain)
    widths = {"discrete": 2**count, "multibinary": count}
    allowed = [widths[interface.action_mode]] if mode_given else [*widths.values()]
    scorer = Scorer(module, interface.observe(empty_states(3, interface.chain.n)), allowed)
    joint = scorer.width != count

    def ask(states: np.ndarray) -> np.ndarray:
        if joint and deterministic:
            return actions.flags_of_bits(scorer.best(interface.observe(states)), count)
        return scorer.probabilities(interface.observe(states), joint, deterministic)

    check_batch_independence(interface.chain, ask)
    return Agent(ask, joint and not deterministic, trusted=False)


def check_batch_independence(chain: Chain, ask: Ask) -> None:
    """Refuse a network whose answer for one state depends on the others in its batch."""
    states = states_met(chain, lambda some: np.ones((len(some), flag_count(chain))), 16)
    together, again = ask(states), ask(states)
    try:
        alone = np.concatenate([ask(state[None]) for state in states])
    except ValueError:
        return  # it takes no batch of one, so there is nothing to compare
    if np.allclose(together, again) and (abs(together - alone) > 1e-3).any(axis=1).sum() > 1:
        raise ValueError(
            "policy answers a state in one way alone, and in another among other states, as when "
            "it normalizes over its batch. Pass a function that asks it as its environment did."
        )
