"""Arrays with named dimensions, of which some make up a vector and the others say where it lies."""
