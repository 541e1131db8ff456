"""Labels written as arrays, tables and maps."""
