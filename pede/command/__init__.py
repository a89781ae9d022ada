"""The `pede` command: its options, a run, and the subcommands, whose `main(arguments)` returns the exit status."""
