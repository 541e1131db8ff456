"""For .ci/installs: compile the searches for AVX-512 and VNNI, on a processor that need not have them.

A small design notes the types that the kernels are called with. Another process then compiles for those
types and for each target, and looks for the target's instructions in the assembly. Nothing of it runs.
"""

import os
import pickle
import subprocess
import sys
from importlib import import_module

import numpy as np

import dvq

AVX2 = "+sse2,+ssse3,+sse4.2,+avx,+avx2,+fma"
AVX512 = f"{AVX2},+avx512f,+avx512bw,+avx512dq,+avx512vl"
EXACT, BATCH = ("dvq.kernels.search.nearest", "search"), ("dvq.kernels.sums.batches", "sum_batch")
# A processor, its features, and for each kernel an instruction and the registers that it must use.
TARGETS = {
    "skylake-avx512": (AVX512, {EXACT: ("vfmadd", "zmm"), BATCH: ("vpmaddubsw", "zmm")}),
    "cascadelake": (f"{AVX512},+avx512vnni", {BATCH: ("vpdpbusd", "zmm")}),
    "alderlake": (f"{AVX2},+avxvnni", {BATCH: ("vpdpbusd", "ymm")}),
}


def kernel(place):
    return getattr(import_module(place[0]), place[1])


def compile_for(name, signatures):
    for place, words in TARGETS[name][1].items():
        kernel(place).compile(signatures[place])
        lines = kernel(place).inspect_asm(signatures[place]).splitlines()
        count = sum(all(word in line for word in words) for line in lines)
        print(f"{name}: {place[1]} has {count} {words[0]} on {words[1]}", flush=True)
        assert count


if __name__ == "__main__" and sys.argv[1:]:
    compile_for(sys.argv[1], pickle.load(sys.stdin.buffer))
elif __name__ == "__main__":
    rows = np.random.default_rng(0).integers(256, size=(16_384, 128), dtype=np.uint8)
    dvq.assign(rows, dvq.train(rows, k=1024, max_iter=1, workers=1), workers=1)
    noted = pickle.dumps({place: kernel(place).signatures[0] for place in (EXACT, BATCH)})
    for name, (features, _) in TARGETS.items():
        target = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": name}
        subprocess.run([sys.executable, __file__, name], input=noted, env=os.environ | target, check=True)
