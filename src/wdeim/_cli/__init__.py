"""The `wdeim` command."""
