"""`make animation`: the optimal policy beside swap-asap, from one seed."""

import gymnasium as gym
from PIL import Image, ImageDraw, ImageFont

from repeater_gym import Chain, exact, policies

CHAIN, SLOTS, SEED = Chain(), 30, 0


def frames(name: str, policy: policies.StatePolicy) -> list[Image.Image]:
    env = gym.make("RepeaterChain-v0", chain=CHAIN, render_mode="rgb_array")
    mean = exact.evaluate(CHAIN, policy).delivery_time
    obs, _ = env.reset(seed=SEED)
    pictures, deliveries = [], 0

    def take(caption: str) -> None:
        chain = Image.fromarray(env.render())
        picture = Image.new("RGB", (chain.width, chain.height + 66), "white")
        picture.paste(chain, (0, 34))
        draw, middle = ImageDraw.Draw(picture), chain.width / 2
        draw.text(
            (middle, 18),
            f"{name}: {mean:.2f} slots on average",
            "black",
            ImageFont.load_default(19),
            "mm",
        )
        draw.text(
            (middle, picture.height - 18), caption, "#444444", ImageFont.load_default(16), "mm"
        )
        pictures.append(picture)

    while len(pictures) < SLOTS:
        action = policy(obs)
        nodes = ", ".join(str(k) for k in range(1, CHAIN.n - 1) if action >> (k - 1) & 1)
        take(f"{f'swaps at {nodes}' if nodes else 'waits'}   |   delivered: {deliveries}")
        obs, _, delivered, _, _ = env.step(action)
        if delivered:
            deliveries += 1
            take(f"a delivery   |   delivered: {deliveries}")
            obs, _ = env.reset()
    return pictures[:SLOTS]


def side_by_side(left: Image.Image, right: Image.Image) -> Image.Image:
    both = Image.new("RGB", (2 * left.width + 30, left.height), "white")
    both.paste(left, (0, 0))
    both.paste(right, (left.width + 30, 0))
    return both.quantize(48)


if __name__ == "__main__":
    optimal, asap = (
        frames("optimal", exact.solve(CHAIN).policy),
        frames("swap-asap", policies.named(CHAIN, "swap-asap")),
    )
    first, *rest = map(side_by_side, optimal, asap)
    first.save(
        "docs/images/chain.gif",
        save_all=True,
        append_images=rest,
        duration=1100,
        loop=0,
        optimize=True,
    )
