"""The commands that a job file's steps can name. Nothing else can be called from one."""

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


COMMANDS = {
    "ingest": Command("ingest"),
    "train": Command("train", design=True),
    "encode": Command("encode", many="picture"),
    "decode": Command("decode", many="file"),
    "assign": Command("assign"),
    "dedup": Command("dedup"),
    "sweep": Command("sweep", needs_output=False, fills_folder=True, design=True),
    "describe": Command("describe", "report", needs_output=False, fills_folder=True, inside="index.html"),
    "sample": Command("sample"),
    "split": Command("split"),
    "reconstruct": Command("reconstruct"),
    "index": Command("index", design=True),
    "evaluate": Command("evaluate", "report", needs_output=False, fills_folder=True, inside="index.html"),
    "overview": Command("overview"),
    "export": Command("export"),
    "train-decoder": Command("train_decoder", design=True),
    "restore": Command("restore_files", needs_output=False, fills_folder=True),
    "info": Command("info", None, needs_output=False),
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
