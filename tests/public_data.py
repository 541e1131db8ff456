"""Gather the public test data: `python -m tests.public_data FOLDER...`. See docs/papers/data.md."""

import hashlib
import os
import shutil
import sys
from collections import defaultdict
from pathlib import Path

MANIFEST = Path(__file__).with_suffix(".sha256")


def gather(sources, folder, manifest=MANIFEST):
    """Copy the manifest's files from anywhere under `sources`. Returns those that `folder` still lacks."""
    lacking = defaultdict(list)
    for line in manifest.read_text(encoding="utf-8").splitlines():
        digest, name = line.split("  ", 1)
        if not (folder / name).exists():
            lacking[digest].append(name)
    for path in (path for source in sources for path in source.rglob("*") if path.is_file()):
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        for name in lacking.pop(digest, ()):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, folder / name)
    return sorted(name for names in lacking.values() for name in names)


if __name__ == "__main__":
    if "DVQ_TEST_DATA" not in os.environ:
        sys.exit("Set DVQ_TEST_DATA to the folder that is to hold the data.")
    missing = gather(map(Path, sys.argv[1:]), Path(os.environ["DVQ_TEST_DATA"]))
    print(*missing, f"{len(missing)} files are missing.", sep="\n")
