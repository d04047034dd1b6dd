"""`python -m hpcopt.predict` runs the command `hpcopt predict`."""

from hpcopt.cli.run import main

if __name__ == "__main__":
    main("predict")
