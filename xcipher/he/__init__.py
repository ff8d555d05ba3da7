"""BGV with its silent failures turned into errors. The only package that imports Pyfhel or seal."""

from xcipher.he.backend import Slots, backend_name
from xcipher.he.decryptor import Decryptor
from xcipher.he.evaluator import Ciphertext, Evaluator, NoiseError, Plaintext
from xcipher.he.keys import KeySource, generate_keys, regenerate_evaluation_keys
from xcipher.he.noise import Noise, NoiseModel
from xcipher.he.parameters import Parameters, candidates

__all__ = [
    "Ciphertext",
    "Decryptor",
    "Evaluator",
    "KeySource",
    "Noise",
    "NoiseError",
    "NoiseModel",
    "Parameters",
    "Plaintext",
    "Slots",
    "backend_name",
    "candidates",
    "generate_keys",
    "regenerate_evaluation_keys",
]
