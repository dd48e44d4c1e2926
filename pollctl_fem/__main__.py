"""`python -m pollctl_fem` is `pollctl`."""

from pollctl_fem.cli import main

main()
