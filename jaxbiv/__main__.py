"""`python -m jaxbiv`."""

from jaxbiv.cli import main

main()
