"""`python -m hpcopt.train` runs the command `hpcopt train`."""

from hpcopt.cli.run import main

if __name__ == "__main__":
    main("train")
