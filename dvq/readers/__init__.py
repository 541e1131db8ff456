"""Whatever a user names as data, opened as a source of vectors or of pictures."""
