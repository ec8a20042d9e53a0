"""``python -m kacjax``."""

from kacjax.cli import main

if __name__ == "__main__":
    main()
