"""Large codebooks: mini-batches of 8-bit rows, each searched among a list of near codewords."""
