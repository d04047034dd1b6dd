"""`python -m hpcopt.doctor` runs the command `hpcopt doctor`."""

from hpcopt.cli.run import main

if __name__ == "__main__":
    main("doctor")
