"""TorchRL's PPO, on its `GymEnv`. The actor is scored as it is."""

import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import GymEnv
from torchrl.modules import MLP, OneHotCategorical, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from repeater_gym import Chain, exact

torch.manual_seed(0)
chain = Chain()
env = GymEnv("RepeaterChain-v0", chain=chain, continuing=True)
env.set_seed(0)

inputs, actions = env.observation_spec["observation"].shape[-1], env.action_spec.shape[-1]
actor = ProbabilisticActor(
    TensorDictModule(MLP(inputs, actions, num_cells=[64]), ["observation"], ["logits"]),
    in_keys=["logits"],
    spec=env.action_spec,
    distribution_class=OneHotCategorical,
    return_log_prob=True,
)
critic = ValueOperator(MLP(inputs, 1, num_cells=[64]), in_keys=["observation"])
advantage = GAE(gamma=0.9, lmbda=0.5, value_network=critic, average_gae=True)
loss = ClipPPOLoss(actor, critic)
optimizer = torch.optim.Adam(loss.parameters(), 3e-3)

collector = Collector(
    env, actor, frames_per_batch=1000, total_frames=40_000, auto_register_policy_transforms=True
)
for batch in collector:
    with torch.no_grad():
        advantage(batch)
    for _ in range(8):
        parts = loss(batch)
        optimizer.zero_grad()
        (parts["loss_objective"] + parts["loss_critic"] + parts["loss_entropy"]).backward()
        optimizer.step()

print(f"gap to the optimum: {exact.score(chain, actor).gap:.2%}")
