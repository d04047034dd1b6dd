"""python -m hpcopt.submit"""

from hpcopt.cli.run import main

if __name__ == "__main__":
    main("submit")
