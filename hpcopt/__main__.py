"""`python -m hpcopt` is the same as the `hpcopt` command."""

from hpcopt.cli.dispatch import main

if __name__ == "__main__":
    main()
