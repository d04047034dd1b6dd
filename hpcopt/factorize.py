"""`python -m hpcopt.factorize` runs the command `hpcopt factorize`."""

from hpcopt.cli.run import main

if __name__ == "__main__":
    main("factorize")
