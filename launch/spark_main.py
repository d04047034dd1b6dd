"""spark-submit runs files, not modules."""

from hpcopt.cli.dispatch import main

main()
