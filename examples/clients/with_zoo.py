"""The RL Baselines3 Zoo's own command trains PPO, with the settings in `zoo.yml`."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from repeater_gym import Chain, exact

ID = "RepeaterChain-v0"

with TemporaryDirectory() as logs:
    command = f"-m rl_zoo3.train --algo ppo --env {ID} --gym-packages repeater_gym --seed 0"
    options = ["--conf-file", Path(__file__).with_name("zoo.yml"), "--log-folder", logs]
    quietly = ["--eval-freq", "-1", "--verbose", "0"]
    subprocess.run([sys.executable, *command.split(), *options, *quietly], check=True)

    # The Zoo keeps VecNormalize's statistics beside the model. Without them, it would be refused.
    run = Path(logs, "ppo", f"{ID}_1")
    envs = VecNormalize.load(run / ID / "vecnormalize.pkl", make_vec_env(ID))
    model = PPO.load(run / f"{ID}.zip", env=envs)

print(f"gap to the optimum: {exact.score(Chain(), model).gap:.2%}")
