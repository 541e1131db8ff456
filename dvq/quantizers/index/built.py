"""What a build reports."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

from dvq.readers.base import counted
from dvq.types import Json

_NEAR_BEST = 0.95  # Of the table's highest recall. Beyond it, twice the lists gain little.


@dataclass(frozen=True)
class Recall:
    nprobe: int
    recall: float  # The share of the 10 true neighbours among the 10 found.
    nearest: float  # The share of the queries whose nearest row is among the 10 found.
    queries_per_second: float = field(default=0.0, compare=False, repr=False)  # On one thread.


@dataclass(frozen=True, repr=False)
class BuiltIndex:
    """What `index` wrote, and how well it searches."""

    output: str
    factory: str
    measure: str
    vectors: int
    bytes_per_vector: int  # Without its id, which takes 8.
    ids: str | None  # Their column; None if they are the rows' numbers.
    imbalance: float
    queries: int
    recall: list[Recall]
    lists: int = 0
    nprobe: int = 1  # As the file has it.
    scores: str = ""  # What a search returns, in words.
    files: Sequence[str] = ()  # The output, or its shards. A plain default serves a released pickle too.
    file_bytes: int = 0  # Of them all.
    id_table: str | None = None  # It maps the rows' numbers to ids that faiss cannot hold.
    first_id: int = 0  # That of the data's first row, if ids are the rows' numbers.
    added: int = 0  # The vectors that came from the data.

    def as_dict(self) -> dict[str, Json]:
        """What `--json` prints."""
        return asdict(self)

    def __repr__(self) -> str:
        ids = f"ids from the column {self.ids}" if self.ids else "ids are row numbers"
        ids += f" from {self.first_id} on" * bool(self.first_id)
        ids += f", which {self.id_table} maps to the data's own" * bool(self.id_table)
        new = f", {self.added:,} of them new" * (self.added < self.vectors)
        shards = f" in {len(self.files)} shards" * (len(self.files) > 1)
        lines = [
            f"index: {self.output}{shards}, {self.file_bytes / 1e6:,.1f} MB",
            f"{self.factory}, {self.measure}: {counted(self.vectors, 'vector')}{new}, "
            f"{counted(self.bytes_per_vector, 'byte')} each; {ids}"
            + f"; imbalance {self.imbalance:.2f}"
            * bool(self.lists),
            f"A search returns {self.scores}.",
        ]
        if self.recall:
            lines += [
                f"On {self.queries:,} held-out queries, with one thread:",
                "nprobe  " * bool(self.lists) + "recall@10  nearest in 10  queries a second",
            ]
        return "\n".join([*lines, *map(self._line, self.recall), *self._advice()])

    def _advice(self) -> list[str]:
        """For a file that has faiss's default, with which a search misses most neighbours."""
        best = max((row.recall for row in self.recall), default=0)
        enough = next((row.nprobe for row in self.recall if row.recall >= _NEAR_BEST * best), 1)
        return [
            f"The file's nprobe is 1, and {enough} comes near the best recall above. Build with --nprobe "
            f"{enough}, or before a search set faiss.extract_index_ivf(index).nprobe = {enough}."
        ] * (self.nprobe == 1 < enough)

    def _line(self, row: Recall) -> str:
        line = f"{row.recall:9.3f}  {row.nearest:13.3f}  {row.queries_per_second:16,.0f}"
        return f"{row.nprobe:6}  {line}" + "  (stored)" * (row.nprobe == self.nprobe) if self.lists else line
