"""`python -m hpcopt.compare` runs the command `hpcopt compare`."""

from hpcopt.cli.run import main

if __name__ == "__main__":
    main("compare")
