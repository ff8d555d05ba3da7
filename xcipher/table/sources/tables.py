"""The second pass over a table: its columns as streams, or all of it as one matrix."""

import numpy as np

from xcipher.errors import InputError
from xcipher.table.cells import Cells, Table
from xcipher.table.encodings.decimals import Numbers, read_numbers, rescale
from xcipher.table.encodings.frames import TextFramer
from xcipher.table.limits import MAX_SCALE
from xcipher.table.options import EVERY_COLUMN, ReadOptions
from xcipher.table.quoting import flag, listed, quoted
from xcipher.table.schema import ArraySchema, TableSchema, byte_streams
from xcipher.table.source import Runs, Source
from xcipher.table.sources.column_types import number_notices, plan_columns, scale_for
from xcipher.table.sources.profile import Profile
from xcipher.table.sources.survey import Surveyed, survey_table


def numbers_in(cells: Cells, profile: Profile | None) -> Numbers:
    """Parses again what the first pass accepted."""
    numbers = read_numbers(cells.distinct, profile.notation) if profile else None
    if not isinstance(numbers, Numbers):
        raise InputError("the input changed while it was being read. Try again.")
    return numbers


def table_source(table: Table, options: ReadOptions) -> Source:
    survey = survey_table(table, options)
    columns, notices = plan_columns(survey)
    schema = TableSchema(rows=survey.rows, columns=tuple(columns), header=table.header)
    presence_from = {column.presence: column.stream for column in columns if column.presence is not None}
    bits = [
        surveyed.profile.bits(column.scale) if surveyed.profile and not column.text else None
        for column, surveyed in zip(columns, survey.columns, strict=True)
    ]

    def chunks() -> Runs:
        text = sorted(byte_streams(schema))
        framers = {stream: TextFramer(len(text)) for stream in text}
        for batch in table.batches():
            for column, surveyed, cells in zip(columns, survey.columns, batch.columns, strict=False):
                stream = column.stream
                if (width := bits[stream]) is None:
                    yield from ((stream, frame) for frame in framers[stream].add(cells))
                    continue
                numbers = numbers_in(cells, surveyed.profile)
                yield stream, numbers.at_scale(column.scale, width).take(cells.codes)
                if column.presence is not None and presence_from[column.presence] == stream:
                    yield column.presence, (~numbers.missing).astype(np.int64).take(cells.codes)
        for stream, framer in framers.items():
            yield from ((stream, frame) for frame in framer.flush())

    return Source(schema, survey.notices + notices, table.digest, (*bits, *[1] * len(presence_from)), chunks)


def matrix_source(table: Table, options: ReadOptions, bits: int) -> Source:
    survey = survey_table(table, options)
    profiles = [_full_of_numbers(column) for column in survey.columns]
    pairs = list(zip(survey.columns, profiles, strict=True))
    scales = [scale_for(profile, column.digits) for column, profile in pairs]
    scale = max(scales, default=0)
    # Each column is rounded to its own scale first, and only then brought to the common one.
    largest = [
        rescale(profile.magnitude, profile.places, own) * 10 ** (scale - own)
        for profile, own in zip(profiles, scales, strict=True)
    ]
    needed = max([1, *largest]).bit_length()
    if needed > bits or scale > MAX_SCALE:
        raise _unfit_matrix(profiles, scale, bits)
    notices = list(survey.notices)
    if table.header and pairs:
        notices.append(f"A matrix has no column names: left out {listed([c.heading for c, _ in pairs])}.")
    for column, profile in pairs:
        notices += number_notices(column, profile.ignoring_spelling(), matrix=True)

    def chunks() -> Runs:
        for batch in table.batches():
            columns = [
                numbers_in(cells, profile).at_scale(own, bits).take(cells.codes)
                * (10 ** (scale - own) if scale - own <= 18 else 0)  # Only zeros fit after a longer shift.
                for cells, profile, own in zip(batch.columns, profiles, scales, strict=False)
            ]
            yield 0, np.column_stack(columns).ravel()

    schema = ArraySchema(shape=(survey.rows, len(pairs)), scale=scale)
    return Source(schema, notices, table.digest, (needed,), chunks)


def _full_of_numbers(column: Surveyed) -> Profile:
    profile = column.profile
    if profile is None:
        fault = column.reason
    elif profile.stray:
        fault = f"{profile.stray_at.place}, {quoted(profile.stray_at.cell)}, {profile.stray.why}"
    elif profile.addresses:
        fault = f"{profile.largest.place}, {quoted(profile.largest.cell)}, is a network address"
    elif profile.absent:
        fault = f"{profile.first_absent.place}, {quoted(profile.first_absent.cell)}, is missing"
    else:
        return profile
    raise InputError(
        f"--matrix needs a number in every cell, but in column {quoted(column.name)} {fault}. "
        "Mend it, or store a table by leaving out --matrix."
    )


def _unfit_matrix(profiles: list[Profile], scale: int, bits: int) -> InputError:
    finest = []
    for profile in profiles:
        if (fitting := profile.finest_scale(1 << bits)) is None:
            spot = profile.largest
            return InputError(f"{quoted(spot.cell)} in {spot.place} is too large for {bits} bits.")
        finest.append(fitting)
    return InputError(
        f"the matrix has {scale} decimals, and {min(finest)} fit in {bits} bits. Pass "
        f"{flag('--scale', f'{EVERY_COLUMN}={min(finest)}')} or fewer digits to round it, "
        "or store every digit as a table by leaving out --matrix."
    )
