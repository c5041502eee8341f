"""Subcommands. A module's docstring is its help, and it defines `configure(parser)` and `run(arguments)`.

All are imported for `--help`, so slow imports belong inside `run`.
"""
