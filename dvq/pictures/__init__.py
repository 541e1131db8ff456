"""Pictures as blocks on a grid: the schemes that code them, and the file format."""
