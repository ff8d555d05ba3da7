"""Falcon codes: fountain codes that survive an attacker who erases and forges packets.

key = generate_key()
encoder, decoder = Encoder(key, b"message"), Decoder(key)
while not decoder.extend(lossy_channel(encoder.packets(100))):
    pass
decoder.result()
"""

from fountain.decoder import Decoder
from fountain.encoder import Encoder
from fountain.errors import DecodeError, FountainError, InputError, WrongKeyError
from fountain.keys import generate_key, load_key, save_key
from fountain.packet import PACKET_OVERHEAD
from fountain.schemes import Falcon, FalconR, FalconS
from fountain.shape import Code

__all__ = [
    "PACKET_OVERHEAD",
    "Code",
    "DecodeError",
    "Decoder",
    "Encoder",
    "Falcon",
    "FalconR",
    "FalconS",
    "FountainError",
    "InputError",
    "WrongKeyError",
    "generate_key",
    "load_key",
    "save_key",
]
