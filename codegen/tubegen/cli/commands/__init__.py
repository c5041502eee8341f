"""Subcommands. A module's docstring is its help, and it defines `configure(parser)` and `run(arguments)`."""
