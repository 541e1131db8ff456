"""Both entropy coders write the bits of constriction, with which the first release wrote its files."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dvq.errors import InputError
from dvq.kernels.pictures import ans
from dvq.kernels.pictures.intervals import edges_of
from dvq.pictures.codec import entropy
from dvq.pictures.contexts import Contexts
from dvq.pictures.transform.range_coder import RangeDecoder, RangeEncoder

PROBLEMS = given(st.integers(0, 2**32), st.sampled_from([2, 3, 21, 1000]), st.sampled_from([1, 2, 9, 3000]))


def message(seed, alphabet, count):
    """Skewed frequencies in four contexts, and symbols of which half follow them and half are any."""
    rng = np.random.default_rng(seed)
    frequencies = (rng.random((4, alphabet)) ** 20 + 1e-9).astype(np.float32)
    contexts, symbols = rng.integers(4, size=count, dtype=np.int32), rng.integers(alphabet, size=count)
    symbols = np.where(rng.random(count) < 0.5, frequencies.argmax(axis=1)[contexts], symbols)
    lengths = rng.integers(1, 21, size=count, dtype=np.int32)
    return (
        frequencies,
        contexts,
        symbols.astype(np.int32),
        lengths,
        rng.integers(1 << lengths, dtype=np.int32),
    )


def range_code(frequencies, contexts, symbols, lengths, values):
    encoder = RangeEncoder()
    encoder.symbols(symbols, contexts, edges_of(frequencies))
    encoder.bits(values, lengths)
    return encoder.finish()


@PROBLEMS
def test_a_range_code_decodes(seed, alphabet, count):
    frequencies, contexts, symbols, lengths, values = parts = message(seed, alphabet, count)
    decoder = RangeDecoder(range_code(*parts))
    assert_array_equal(decoder.symbols(contexts, edges_of(frequencies)), symbols)
    assert_array_equal(decoder.bits(lengths), values)


def test_a_carry_crosses_many_words():
    """A code just above one half keeps the range's lower end just below it, until the very end."""
    edges = edges_of(np.array([[1.0, 2, 4]]))
    contexts, code = np.zeros(600, np.int32), np.array([1 << 31, *[0] * 20, 1 << 31], "<u4").tobytes()
    encoder = RangeEncoder()
    encoder.symbols(RangeDecoder(code).symbols(contexts, edges), contexts, edges)
    assert encoder.finish().startswith(code[:84])


def test_a_code_beyond_the_range_is_refused():
    with pytest.raises(ValueError, match="no range code"):
        RangeDecoder(b"\xff" * 8).bits(np.array([1]))


@PROBLEMS
def test_the_bits_are_constrictions(seed, alphabet, count):
    stream = pytest.importorskip("constriction").stream
    frequencies, contexts, symbols, lengths, values = parts = message(seed, alphabet, count)
    models = [stream.model.Categorical(row, perfect=False) for row in frequencies.astype(np.float64)]
    pairs = list(zip(symbols.tolist(), [models[context] for context in contexts], strict=True))

    queue = stream.queue.RangeEncoder()
    for pair in pairs:
        queue.encode(*pair)
    queue.encode(values, stream.model.Uniform(), 1 << lengths)
    assert range_code(*parts) == queue.get_compressed().astype("<u4").tobytes()

    stack = stream.stack.AnsCoder(np.array([ans.START], np.uint32))
    for pair in pairs[::-1]:
        stack.encode_reverse(*pair)
    coder, words = np.array([ans.START, 0], np.uint64), np.empty(count, np.uint32)
    ans.push(coder, words, edges_of(frequencies), contexts, symbols)
    state, used = coder.tolist()
    assert_array_equal(
        np.trim_zeros([*words[:used], state % 2**32, state >> 32], "b"), stack.get_compressed()
    )


@pytest.mark.parametrize(
    ("before", "above"), [([0, 0, 1], [0, 0, 0]), ([0, 0, 0], [0, -1, 0]), ([0, 0], [0, 0])]
)
def test_contexts_that_lead_outside_their_table_are_refused(before, above):
    with pytest.raises(InputError, match="model is damaged"):
        entropy._Frequencies(Contexts(np.array(before), np.array(above), np.ones((1, 1, 2), np.uint16)), None)
