"""The public verbs and classes, a file each."""
