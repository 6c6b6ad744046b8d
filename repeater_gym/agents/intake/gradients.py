"""What a saved model's last gradients tell of the observations that it learnt from."""

from typing import Any

import numpy as np

from repeater_gym.agents.agent import Interface
from repeater_gym.slot.observations import FEATURES, HELD, SPAN


def learnt_on_raw(policy: Any, interface: Interface) -> bool | None:
    """Whether the last gradients came from observations as the chain gives them. None: no telling.

    Those obey a linear rule: node 1's left link spans one segment, and no decision state has a link
    from end to end. A first layer's gradient is a sum of its inputs, so its columns obey the same
    rule, and after a rescaling such as `VecNormalize`'s, they obey another.
    """
    n = interface.chain.n
    memory = getattr(getattr(policy, "optimizer", None), "state", {})
    for layer in _first_layers(policy) if memory and n > 2 else ():
        moments = [memory.get(part, {}).get("exp_avg") for part in (layer.weight, layer.bias)]
        if any(moment is None for moment in moments):
            continue
        group = policy.optimizer.param_groups[0]
        decay = 0 if group.get("decoupled_weight_decay") else group.get("weight_decay", 0)
        weight, bias = (
            (moment - decay * part.detach()).double().cpu().numpy()
            for moment, part in zip(moments, (layer.weight, layer.bias), strict=True)
        )
        if interface.observation == "ages":
            column, due, parts = weight[:, n - 2], -bias, bias[:, None]
        else:
            column, held = weight[:, FEATURES + SPAN], weight[:, FEATURES + HELD]
            due, parts = held / (n - 1), np.column_stack([held, bias])
        scale = max(np.linalg.norm(column), np.linalg.norm(due))
        if np.count_nonzero(bias) < 4 or not 0 < scale < np.inf:
            continue  # too few units to tell a rule from a coincidence
        if np.linalg.norm(column - due) < 1e-3 * scale:
            return True
        fitted = parts @ np.linalg.lstsq(parts, column)[0]
        if np.linalg.norm(column - fitted) < 0.02 * np.linalg.norm(column - due):
            return False
    return None


def _first_layers(policy: Any) -> list[Any]:
    """The linear layers that get the observation as it is."""
    import torch

    seen = np.random.default_rng(0).random((1, *policy.observation_space.shape), np.float32)
    found = []

    def note(layer: Any, inputs: tuple[Any, ...]) -> None:
        if np.array_equal(inputs[0].detach().cpu().numpy(), seen):
            found.append(layer)

    if not all(hasattr(one, "flatten") for one in _extractors(policy)):
        return []  # a user's own may do otherwise in training
    linear = (one for one in policy.modules() if isinstance(one, torch.nn.Linear))
    hooks = [layer.register_forward_pre_hook(note) for layer in linear]
    try:
        policy.predict(seen, deterministic=True)
    finally:
        for hook in hooks:
            hook.remove()
    return found


def _extractors(policy: Any) -> list[Any]:
    return [one for name, one in policy.named_modules() if name.endswith("features_extractor")]
