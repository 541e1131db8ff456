"""From embeddings to a curated set: duplicates, what the cells hold, samples, and a folder for each cell."""
