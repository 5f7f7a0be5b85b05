"""``python -m hisadask``."""

from hisadask.cli.main import main

if __name__ == "__main__":
    main()
