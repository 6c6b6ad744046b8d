"""`make curves`: the baselines' learning curves, from their committed results."""

from repeater_gym import Results

if __name__ == "__main__":
    for suite in ("small", "large"):
        Results.load().on(suite).plot(f"docs/images/curves-{suite}.png")
