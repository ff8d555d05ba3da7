"""Keys under several parameter sets, made once for all the tests of residues."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from xcipher.he import Arithmetic, Decryptor, Parameters, generate_keys

BACKENDS = ["pyfhel", "seal"]
_SAMPLE = json.loads((Path(__file__).parents[1] / "samples/vault/cell/owner/vault.json").read_text())[
    "parameters"
]
SETS = {
    "sample": Parameters(_SAMPLE["slots"], _SAMPLE["t"], tuple(_SAMPLE["primes"])),
    "default": Parameters.from_bits(8192, 50, [54, 54, 54, 56]),
    "narrow": Parameters.from_bits(8192, 50, [50, 50, 52], 192),  # t is above every prime.
    "deep": Parameters.from_bits(16384, 50, [60] * 7),
    "small t": Parameters.from_bits(8192, 17, [60, 60, 60, 38]),
}


@cache
def keys(name):
    return dict(generate_keys(SETS[name], relinearize=False))


@cache
def owner(name, backend="seal"):
    return Decryptor(SETS[name], keys(name)["secret"], keys(name)["public"], backend)


def arithmetic(name, backend="seal"):
    return Arithmetic(SETS[name], keys(name).get, backend)


def primes(parameters):
    return np.array(parameters.primes[:-1], np.uint64)[:, None]


def uniform(parameters, count, seed=0):
    """Random polynomials, which also hold each pair of extreme residues."""
    q = primes(parameters)
    polys = np.random.default_rng(seed).integers(0, q, (count, len(q), parameters.slots), np.uint64)
    polys[..., :2] = q - 1
    polys[..., 2] = 0
    polys[..., 3 + seed % 2 : 4 + seed % 2] = q - 1
    polys[..., 4 - seed % 2] = 0
    return polys


def slots(parameters, seed=0):
    return np.random.default_rng(seed).integers(-(parameters.t // 2), parameters.t // 2 + 1, parameters.slots)


def centred(parameters, integers):
    half = parameters.t // 2
    return ((integers + half) % parameters.t - half).astype(np.int64)


def seed_of(*numbers):
    return bytes(numbers).ljust(32, b"\xff")


def plain_total(terms, rows):
    """The oracle: a polynomial's total over rows of plaintext blocks, in Python's integers."""
    return sum(
        w * np.prod([row[i].astype(object) for i in inputs], axis=0) for row in rows for w, inputs in terms
    )
