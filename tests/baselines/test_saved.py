import gymnasium as gym
import pytest
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3 import A2C, DQN, PPO, SAC

from repeater_gym.baselines.saved import load_model


class Mine(MaskableActorCriticPolicy):
    pass


@pytest.mark.parametrize(
    ("kind", "policy"),
    [
        *((kind, "MlpPolicy") for kind in (A2C, ARS, DQN, PPO, QRDQN, TRPO, MaskablePPO)),
        (MaskablePPO, Mine),
        (RecurrentPPO, "MlpLstmPolicy"),
    ],
)
def test_a_folders_model_is_opened_as_the_algorithm_that_saved_it(kind, policy, tmp_path):
    kind(policy, gym.make("RepeaterChain-v0"), policy_kwargs={"net_arch": [4]}).save(
        tmp_path / "model.zip"
    )
    assert type(load_model(tmp_path)) is kind


def test_what_cannot_act_on_a_chain_is_refused_by_name(tmp_path):
    SAC("MlpPolicy", "Pendulum-v1", buffer_size=1, policy_kwargs={"net_arch": [4]}).save(
        tmp_path / "sac.zip"
    )
    with pytest.raises(ValueError, match="SACPolicy gives real numbers"):
        load_model(tmp_path / "sac.zip")
    with pytest.raises(FileNotFoundError, match=r"no model\.zip.*such as .*sac\.zip"):
        load_model(tmp_path)
