"""Codes that depend on a whole data set: cells of limited size, and a different code for every row."""
