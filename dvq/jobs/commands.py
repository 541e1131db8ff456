"""The verbs, as a job file's steps and the command line name them. A step can call nothing else."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Command:
    function: str  # its name in the public API
    output: str | None = "output"  # the argument that says where it writes
    needs_output: bool = True
    fills_folder: bool = False  # whether its output may be a folder that holds other things
    inside: str | None = None  # the one file that it writes in such a folder
    many: str | None = None  # the argument that makes it fill a folder, if that names many files
    design: bool = False  # long enough to deserve a dashboard
    summary: str | None = None  # for `dvq --help`, if dvq/cli has a command of this name


COMMANDS = {
    "ingest": Command("ingest", summary="Gather pictures or vectors into a zarr store."),
    "train": Command("train", design=True, summary="Design a quantizer."),
    "encode": Command("encode", many="picture", summary="Code a picture as a .dvq file."),
    "decode": Command("decode", many="file", summary="Turn a .dvq file back into a picture."),
    "assign": Command("assign", summary="Label each vector with its nearest codeword."),
    "dedup": Command("dedup", summary="Mark the rows that nearly equal earlier ones."),
    "sweep": Command(
        "sweep", needs_output=False, fills_folder=True, design=True, summary="Compare numbers of cells."
    ),
    "describe": Command(
        "describe",
        "report",
        needs_output=False,
        fills_folder=True,
        inside="index.html",
        summary="Show what each cell holds.",
    ),
    "sample": Command("sample", summary="Draw the same number of rows from each cell."),
    "split": Command("split", summary="Write the data as Parquet, in a folder for each cell."),
    "reconstruct": Command("reconstruct", summary="Turn codes back into vectors."),
    "index": Command("index", design=True, summary="Build a faiss index of vectors."),
    "evaluate": Command(
        "evaluate",
        "report",
        needs_output=False,
        fills_folder=True,
        inside="index.html",
        summary="Measure and compare models on pictures or vectors.",
    ),
    "overview": Command("overview"),
    "export": Command("export", summary="Write a model's codebook for other tools."),
    "train-decoder": Command("train_decoder", design=True, summary="Design a JPEG decoder."),
    "restore": Command(
        "restore_files",
        needs_output=False,
        fills_folder=True,
        summary="Decode JPEG files with fewer artifacts.",
    ),
    "info": Command(
        "info", None, needs_output=False, summary="Describe data, a model or any file that dvq writes."
    ),
    "window-snr": Command("window_snr", None, needs_output=False),
}

# The arguments whose strings are files to read, and those whose strings may also be words.
INPUTS = (
    "sources",
    "data",
    "picture",
    "pictures",
    "file",
    "model",
    "path",
    "like",
    "table",
    "codes",
    "queries",
    "add_to",
    "reports",
    "update",
    "against",
    "keep",
)
INPUTS_OR_WORDS = ("init", "weights")
