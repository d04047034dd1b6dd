"""This file runs the hpcopt command, since spark-submit takes files and not modules."""

from hpcopt.cli.dispatch import main

main()
