"""The version of each stored format, and the names used inside them."""

FORMAT = "dvq_format"
FORMAT_VERSION = "dvq_format_version"
# On object storage, while an output is being replaced: the name of the sibling that holds it whole.
GENERATION = "dvq_generation"

VERSIONS = {"store": 1, "model": 1, "checkpoint": 3, "labels": 1, "index": 1, "status": 1, "receipt": 1}

# Attributes of a store.
CONTENT = "content"  # VECTORS or PICTURES
COMPLETE = "complete"
FINGERPRINT = "fingerprint"
PICTURES = "pictures"
COMPONENTS = "components"  # This and the next are of vectors, and only where they apply.
MASKED = "masked"

# Arrays of a store, and their dimensions.
VECTORS = "vectors"
VECTOR_DIMENSIONS = ("vector", "component")
PIXELS = "pixels"
PIXEL_DIMENSIONS = ("sample",)
OFFSET = "offset"
SHAPE = ("height", "width", "channels")
NAME = "name"
PICTURE_DIMENSIONS = ("picture",)

# Attributes of a model, beside FINGERPRINT, and the array of its codewords.
SETTINGS = "settings"
HISTORY = "history"
CODEBOOK = "codebook"
CODEBOOK_DIMENSIONS = ("codeword", "component")

# The array that `assign` writes.
LABELS = "labels"
SYMBOL = "symbol"  # Its last dimension, if a code has several.
# Marks a folder of Parquet parts as dvq's own. pyarrow passes over names that start with `_`.
PARTS_MARK = "_dvq_labels.json"
PARTS_DONE = "_SUCCESS"  # as Spark and Hadoop mark a folder whose parts are all there
