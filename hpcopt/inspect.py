"""`python -m hpcopt.inspect` runs the command `hpcopt inspect`."""

from hpcopt.cli.run import main

if __name__ == "__main__":
    main("inspect")
