"""BGV with its silent failures turned into errors. The only package that imports Pyfhel or seal.

Start with `Arithmetic`, which computes without the secret key, and `Decryptor`, which holds it. Stored cells are
bare residues: `cells` packs them, `totals` and `products` compute on them, and `tags` checks a server's answer.
Those run on `ring`, and on the numba loops that `jit` loads.
"""

from xcipher.he.arithmetic import Arithmetic, Ciphertext, NoiseError, Plaintext
from xcipher.he.backend import Slots, backend_name
from xcipher.he.decryptor import Decryptor
from xcipher.he.keys import KeySource, generate_keys, regenerate_evaluation_keys
from xcipher.he.noise import Noise, NoiseModel
from xcipher.he.parameters import Parameters, candidates
from xcipher.he.ring import Polys

__all__ = [
    "Arithmetic",
    "Ciphertext",
    "Decryptor",
    "KeySource",
    "Noise",
    "NoiseError",
    "NoiseModel",
    "Parameters",
    "Plaintext",
    "Polys",
    "Slots",
    "backend_name",
    "candidates",
    "generate_keys",
    "regenerate_evaluation_keys",
]
