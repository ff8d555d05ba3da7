"""A vault that is only a dictionary."""

import io
from collections import defaultdict

import numpy as np
from pydantic import TypeAdapter

from xcipher.table import ReadOptions, Schema, open_source, read_dataset, write_dataset

SCHEMA = TypeAdapter(Schema)


class Stored:
    def __init__(self, data, bits=44, cut=997, **options):
        self.source = open_source(data, ReadOptions(**options), max_bits=bits)
        self.schema = SCHEMA.validate_json(self.source.schema.model_dump_json())
        self.notices = "\n".join(self.source.notices)
        self.cut = cut
        self.fetched = []
        chunks = defaultdict(list)
        for stream, values in self.source.chunks():
            assert values.dtype == np.int64 and values.ndim == 1
            assert -(2**bits) < values.min() and values.max() < 2**bits
            assert 0 <= stream < self.source.streams
            chunks[stream].append(values)
        self.streams = {stream: np.concatenate(parts) for stream, parts in chunks.items()}

    def read_stream(self, stream):
        self.fetched.append(stream)
        values = self.streams.get(stream, [])
        return (values[start : start + self.cut] for start in range(0, len(values), self.cut))

    def values(self, **choices):
        return read_dataset(self.schema, self.read_stream, **choices)

    def file(self, **choices):
        out = io.BytesIO()
        write_dataset(self.schema, self.read_stream, out, **choices)
        return out.getvalue()
