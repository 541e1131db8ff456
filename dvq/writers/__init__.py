"""Stores of data, and labels written as arrays, tables and maps."""
