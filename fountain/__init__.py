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
from fountain.files.decode import decode_file
from fountain.files.encode import encode_file
from fountain.keys import generate_key, load_key, save_key
from fountain.packet import PACKET_OVERHEAD
from fountain.schemes import Falcon, FalconR, FalconS
from fountain.shape import Code
from fountain.transport import receive, send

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
    "decode_file",
    "encode_file",
    "generate_key",
    "load_key",
    "receive",
    "save_key",
    "send",
]
