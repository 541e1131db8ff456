"""Pictures that were JPEG files: find the blocks and the tables in their pixels, and restore from those."""
