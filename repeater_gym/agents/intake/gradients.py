"""What a model itself shows of the environment that it learnt in, when that cannot be played.

A saved model keeps its spaces, its last observations and its optimizer's last gradients. One that
was never saved also keeps a buffer of steps.
"""

from typing import Any

import numpy as np

from repeater_gym.agents.agent import Interface
from repeater_gym.agents.probe import after_slot
from repeater_gym.slot import actions, observations
from repeater_gym.slot.dynamics import AGE, FREE, RIGHT, parameters_of
from repeater_gym.slot.observations import FEATURES, HELD, SPAN

_MOST_STEPS = 20_000


def states_or_none(face: Interface, seen: np.ndarray) -> np.ndarray | None:
    try:
        return observations.states_seen(face.chain, seen)
    except ValueError:
        return None


def learnt_on_raw(policy: Any, face: Interface) -> bool | None:
    """Whether the last gradients came from observations as the chain gives them. None: no telling.

    Those obey a linear rule: node 1's left link spans one segment, and no decision state has a link
    from end to end. A first layer's gradient is a sum of its inputs, so its columns obey the same
    rule, and after a rescaling such as `VecNormalize`'s, they obey another.
    """
    n = face.chain.n
    memory = getattr(getattr(policy, "optimizer", None), "state", {})
    for layer in _first_layers(policy, face) if memory and n > 2 else ():
        moments = [memory.get(part, {}).get("exp_avg") for part in (layer.weight, layer.bias)]
        if any(moment is None for moment in moments):
            continue
        group = policy.optimizer.param_groups[0]
        decay = 0 if group.get("decoupled_weight_decay") else group.get("weight_decay", 0)
        weight, bias = (
            (moment - decay * part.detach()).double().cpu().numpy()
            for moment, part in zip(moments, (layer.weight, layer.bias), strict=True)
        )
        if face.observation == "ages":
            column, due, parts = weight[:, n - 2], -bias, bias[:, None]
        else:
            column, held = weight[:, FEATURES + SPAN], weight[:, FEATURES + HELD]
            due, parts = held / (n - 1), np.column_stack([held, bias])
        scale = max(np.linalg.norm(column), np.linalg.norm(due))
        if np.count_nonzero(bias) < 4 or not 0 < scale < np.inf:
            continue  # too few units to tell a rule from chance
        if np.linalg.norm(column - due) < 1e-3 * scale:
            return True
        fitted = parts @ np.linalg.lstsq(parts, column)[0]
        if np.linalg.norm(column - fitted) < 0.02 * np.linalg.norm(column - due):
            return False
    return None


def _first_layers(policy: Any, face: Interface) -> list[Any]:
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


def changed_in_buffer(model: Any, face: Interface, slots: bool) -> str | None:
    """What the steps in its buffer show to have been changed: masks, or with `slots` anything."""
    rollouts: Any = getattr(model, "rollout_buffer", None)
    replay: Any = getattr(model, "replay_buffer", None)
    if getattr(rollouts, "full", False) and not _was_normalized(model):
        if not (slots or hasattr(rollouts, "action_masks")):
            return None
        seen, given, starts = (
            _by_lane(rollouts, name) for name in ("observations", "actions", "episode_starts")
        )
        if (states := states_or_none(face, seen)) is None:
            return "observations"
        if hasattr(rollouts, "action_masks"):
            ours = actions.maskable_masks(face.chain, states, face.action_mode)
            if not np.array_equal(_by_lane(rollouts, "action_masks") != 0, ours):
                return "masks"
        goes_on = (starts[1:, 0] == 0) & (np.arange(1, len(seen)) % rollouts.buffer_size != 0)
        steps = states[:-1][goes_on], given[:-1][goes_on], states[1:][goes_on]
    elif slots and getattr(replay, "pos", 0) > 1:
        rows = np.arange(max(replay.pos - 1 - _MOST_STEPS // replay.n_envs, 0), replay.pos - 1)
        goes_on = replay.dones[rows] == 0
        after = replay.observations[rows + 1]
        if not replay.optimize_memory_usage:
            after = replay.next_observations[rows]
        first, second = (
            states_or_none(face, x[goes_on]) for x in (replay.observations[rows], after)
        )
        if first is None or second is None:
            return "observations"
        steps = first, replay.actions[rows][goes_on], second
    else:
        return None
    return "actions or slots" if slots and not _can_follow(face, *steps) else None


def _was_normalized(model: Any) -> bool:
    original = model._last_original_obs
    return original is not None and not np.array_equal(original, model._last_obs)


def _by_lane(buffer: Any, name: str) -> np.ndarray:
    """A row for each step, lane after lane. Training turns some of the arrays that way itself."""
    array, count = getattr(buffer, name), buffer.buffer_size * buffer.n_envs
    return (array if len(array) == count else array.swapaxes(0, 1)).reshape(count, -1)[:_MOST_STEPS]


def _can_follow(face: Interface, states: np.ndarray, given: np.ndarray, after: np.ndarray) -> bool:
    """Whether each link is one that the swaps leave, if they work or if they fail, or a new one."""
    flags, real = face.flags(given.astype(np.int64), len(given)), parameters_of(face.chain)
    rngs = np.ones((len(states), 1), np.uint64)
    (best, delivered), (worst, _) = (
        after_slot(real._replace(p=0 * real.p, p_s=0 * real.p_s + works), states, flags, rngs)
        for works in (1, 0)
    )
    kept = [(after == due)[:, :, [RIGHT, AGE]].all(axis=2) for due in (best, worst)]
    new = (after[:, :, RIGHT] == np.arange(1, face.chain.n + 1)) & (after[:, :, AGE] == 0)
    return bool((kept[0] | kept[1] | new & (worst[:, :, RIGHT] == FREE))[~delivered].all())
