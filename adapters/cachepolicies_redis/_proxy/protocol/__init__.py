"""Redis's protocol and commands, with no I/O."""
