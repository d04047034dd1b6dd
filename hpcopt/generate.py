"""`python -m hpcopt.generate` runs the command `hpcopt generate`."""

from hpcopt.cli.run import main

if __name__ == "__main__":
    main("generate")
