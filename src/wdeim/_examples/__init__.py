"""Worked examples, run by `wdeim example`."""
