"""`python -m hpcopt.recommend` runs the command `hpcopt recommend`."""

from hpcopt.cli.run import main

if __name__ == "__main__":
    main("recommend")
