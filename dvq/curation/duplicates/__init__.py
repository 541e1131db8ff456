"""Near-duplicate rows. As in SemDeDup (arXiv 2303.09540), rows meet only within a k-means cell.

Here a row also visits each cell whose border is near, and trial pairs show how near that must be.
"""
