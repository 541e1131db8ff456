"""The pages of `describe` and `sweep`. Each is one file, with no script."""
