"""python -m hpcopt.doctor"""

from hpcopt.cli.run import main

if __name__ == "__main__":
    main("doctor")
