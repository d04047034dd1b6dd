"""python -m hpcopt.recommend"""

from hpcopt.cli.run import main

if __name__ == "__main__":
    main("recommend")
