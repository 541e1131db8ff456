"""Make workload E: all-MiniLM-L6-v2 embeddings of 100,000 WordNet definitions.

WordNet is Princeton University's; Debian ships it as wordnet-base. This takes about ten minutes on one core.
"""

import sys
from pathlib import Path

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer
from workloads import CACHE

MODEL, COUNT, BATCH = "Xenova/all-MiniLM-L6-v2", 100_000, 64


def definitions(folder: Path) -> list[str]:
    lines = (line for file in sorted(folder.glob("data.*")) for line in file.read_text().splitlines())
    distinct = sorted({line.split(" | ")[1].split(";")[0].strip() for line in lines if " | " in line})
    return [distinct[at] for at in np.random.default_rng(0).permutation(len(distinct))[:COUNT]]


def main(folder: str = "/usr/share/wordnet") -> None:
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.no_padding()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    network = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"), options)
    tokens = [tokenizer.encode(text).ids for text in definitions(Path(folder))]
    lengths, rows = np.array([len(ids) for ids in tokens]), np.empty((len(tokens), 384), np.float32)
    for length in np.unique(lengths):  # Sentences of one length need no padding.
        alike = np.flatnonzero(lengths == length)
        for batch in np.array_split(alike, -(-len(alike) // BATCH)):
            ids = np.array([tokens[at] for at in batch])
            feed = {
                "input_ids": ids,
                "attention_mask": np.ones_like(ids),
                "token_type_ids": np.zeros_like(ids),
            }
            rows[batch] = network.run(None, feed)[0].mean(axis=1)
    CACHE.mkdir(parents=True, exist_ok=True)
    np.save(CACHE / "embeddings.npy", rows / np.linalg.norm(rows, axis=1, keepdims=True))


if __name__ == "__main__":
    main(*sys.argv[1:])
