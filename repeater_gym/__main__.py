"""`python -m repeater_gym` is `repeater-gym`."""

from .cli import main

if __name__ == "__main__":
    main()
