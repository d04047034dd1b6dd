"""`python -m hpcopt.convert` runs the command `hpcopt convert`."""

from hpcopt.cli.run import main

if __name__ == "__main__":
    main("convert")
