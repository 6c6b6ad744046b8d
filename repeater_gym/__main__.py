"""`python -m repeater_gym` is `repeater-gym`."""

from repeater_gym.cli import main

if __name__ == "__main__":
    main()
