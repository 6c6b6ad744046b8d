"""The vector environment as a Stable-Baselines3 `VecEnv`."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from repeater_gym.chain import Chain
from repeater_gym.vector import RepeaterChainVectorEnv


class RepeaterVecEnv(VecEnv):
    """Many `RepeaterChain-v0` for Stable-Baselines3, stepped by one kernel call.

    It takes the environment's arguments. `MaskablePPO` finds its masks here with no wrapper.
    """

    def __init__(
        self,
        num_envs: int = 256,
        *,
        chain: Chain | None = None,
        max_episode_steps: int | None = 10_000,
        **options: Any,
    ) -> None:
        self.vector = RepeaterChainVectorEnv(
            num_envs,
            chain=chain,
            max_episode_steps=max_episode_steps,
            autoreset_mode="disabled",
            **options,
        )
        self.chain = self.vector.chain
        self._actions = np.empty(0)
        super().__init__(
            self.vector.num_envs,
            self.vector.single_observation_space,
            self.vector.single_action_space,
        )

    def reset(self) -> np.ndarray:
        obs, _ = self.vector.reset(seed=self._seeds)
        for i, options in enumerate(self._options):
            if options:
                own = options | {"reset_mask": np.arange(self.num_envs) == i}
                obs, _ = self.vector.reset(seed=self._seeds, options=own)
        self._reset_seeds()
        self._reset_options()
        return obs

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, terminated, truncated, info = self.vector.step(self._actions)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for i in np.flatnonzero(info.get("_fidelity", ())):
            infos[i]["fidelity"] = float(info["fidelity"][i])
        done = terminated | truncated
        if done.any():
            for i in np.flatnonzero(done):
                infos[i]["terminal_observation"] = obs[i]
                infos[i]["TimeLimit.truncated"] = not terminated[i]
            obs, _ = self.vector.reset(options={"reset_mask": done})
        return obs, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self.vector.close()

    def get_images(self) -> tuple[Any, ...]:
        return self.vector.render()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        value = getattr(self.vector, attr_name)
        return [value[i] if attr_name == "links" else value for i in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"{attr_name} cannot be set. Make a new RepeaterVecEnv instead.")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name not in ("action_masks", "render"):
            raise AttributeError(f"method_name is {method_name!r}. Give action_masks or render.")
        answers = getattr(self.vector, method_name)(*args, **kwargs)
        return [answers[i] for i in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
