"""sb3-contrib's `MaskablePPO` on the native adapter, with its exact gap logged as it learns."""

from sb3_contrib import MaskablePPO

from repeater_gym import Chain, exact
from repeater_gym.baselines import ExactGapCallback, RepeaterVecEnv

chain = Chain()
watch = ExactGapCallback(chain, every=50_000)
model = MaskablePPO(
    "MlpPolicy",
    RepeaterVecEnv(128, chain=chain, continuing=True),
    n_steps=16,
    batch_size=512,
    n_epochs=4,
    gamma=0.9,
    gae_lambda=0.5,
    learning_rate=lambda left: 2e-3 * left,
    seed=0,
).learn(200_000, callback=watch)

for steps, gap in watch.history:
    print(f"{steps:>9,} steps: {gap:.2%}")
print(f"gap to the optimum: {exact.score(chain, model).gap:.2%}")
