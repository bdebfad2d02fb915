"""The only layer that asks which library an array is from."""
