"""python -m hpcopt.factorize"""

from hpcopt.cli.run import main

if __name__ == "__main__":
    main("factorize")
