"""`python -m hpcopt.submit` runs the command `hpcopt submit`."""

from hpcopt.cli.run import main

if __name__ == "__main__":
    main("submit")
