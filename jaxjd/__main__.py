"""`python -m jaxjd`."""

from jaxjd.cli import main

main()
