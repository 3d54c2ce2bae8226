"""Runs the command line as `python -m liftsift`."""

from liftsift.cli import main

main()
