"""A codebook applied to data: the label of each row, and the rows nearest to a query."""
