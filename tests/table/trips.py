"""A vault that is only a dictionary."""

import io
from collections import defaultdict

import numpy as np
from pydantic import TypeAdapter

from xcipher.table import ReadOptions, Schema, byte_streams, open_source, read_dataset, write_dataset
from xcipher.table.source import Frame

SCHEMA = TypeAdapter(Schema)


class Stored:
    def __init__(self, data, bits=44, cut=997, **options):
        self.source = open_source(data, ReadOptions(**options), max_bits=bits)
        self.schema = SCHEMA.validate_json(self.source.schema.model_dump_json())
        self.notices = "\n".join(self.source.notices)
        self.cut = cut
        self.fetched = []
        chunks = defaultdict(list)
        for stream, run in self.source.chunks():
            chunks[stream].append(run)
        self.streams = {}
        for stream, bits in enumerate(self.source.bits):
            assert (bits is None) == (stream in byte_streams(self.schema))
            runs = chunks.pop(stream, [])
            if bits is None:
                assert all(isinstance(run, Frame) and run.rows for run in runs)
                self.streams[stream] = runs
            elif runs:
                assert all(run.dtype == (object if bits > 62 else np.int64) and run.ndim == 1 for run in runs)
                self.streams[stream] = values = np.concatenate(runs)
                assert bits == max(1, int(abs(values).max())).bit_length()
                assert bits <= 62 or {type(value) for value in values} == {int}
        assert not chunks

    def read_stream(self, stream):
        self.fetched.append(stream)
        values = self.streams.get(stream, [])
        if isinstance(values, list):
            return iter(values)
        return (values[start : start + self.cut] for start in range(0, len(values), self.cut))

    def values(self, **choices):
        return read_dataset(self.schema, self.read_stream, **choices)

    def file(self, **choices):
        out = io.BytesIO()
        write_dataset(self.schema, self.read_stream, out, **choices)
        return out.getvalue()
