"""Each cell's statistics, and the moves that they suggest."""
