"""`python -m liftsift`."""

from liftsift.cli import main

main()
