"""Make the 768-wide set: DistilBERT's last hidden state for each word piece of WordNet's definitions.

This needs torch and transformers, and takes about five minutes on one core.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from embed import BATCH, definitions
from transformers import AutoModel, AutoTokenizer
from workloads import CACHE

MODEL, COUNT, DEFINITIONS = "distilbert/distilbert-base-uncased", 210_000, 21_000


@torch.inference_mode()
def main(folder: str = "/usr/share/wordnet") -> None:
    torch.set_num_threads(1)
    tokens = AutoTokenizer.from_pretrained(MODEL)(definitions(Path(folder))[:DEFINITIONS])["input_ids"]
    network, states = AutoModel.from_pretrained(MODEL), []
    for length in sorted({len(ids) for ids in tokens}):  # Sentences of one length need no padding.
        for batch in torch.tensor([ids for ids in tokens if len(ids) == length]).split(BATCH):
            states.append(network(batch).last_hidden_state[:, 1:-1].flatten(0, 1).numpy())
    CACHE.mkdir(parents=True, exist_ok=True)
    np.save(CACHE / "tokens.npy", np.random.default_rng(0).permutation(np.concatenate(states))[:COUNT])


if __name__ == "__main__":
    main(*sys.argv[1:])
