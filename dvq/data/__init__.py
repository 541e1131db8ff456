"""Pictures, vector files, stores and models, in and out of storage."""
