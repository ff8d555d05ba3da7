"""What the evaluator holds: public keys, and a signing key that the owner certified."""

from dataclasses import dataclass, field
from pathlib import Path

from xcipher.files import write_file
from xcipher.framing import Format
from xcipher.repository.records.envelope import Seal, inventory_key_of
from xcipher.vault.keys.config import PRIVATE, Config

CREDENTIALS = Format(b"XCCR", "credentials file", checksummed=True)
CREDENTIALS_FILE = "credentials.json"


@dataclass(frozen=True)
class Credentials:
    """An evaluator's keys, in hexadecimal. `key_digests` names the files of the BGV evaluation keys."""

    vault: str
    catalog_key: str = field(repr=False)
    signing_key: str = field(repr=False)
    certificate: str
    key_digests: dict[str, str]

    @classmethod
    def save(cls, folder: Path, seal: Seal, key_digests: dict[str, str]) -> None:
        record = cls(
            seal.vault, seal.catalog_key.hex(), seal.signing_key.hex(), seal.certificate.hex(), key_digests
        )
        write_file(folder / CREDENTIALS_FILE, CREDENTIALS.dump(record), PRIVATE)

    @classmethod
    def load(cls, folder: Path, config: Config) -> "Credentials":
        path = folder / CREDENTIALS_FILE
        credentials = CREDENTIALS.load(cls, path.read_bytes(), str(path))
        config.expect_own(credentials.vault, path)
        return credentials

    def seal(self, config: Config) -> Seal:
        owner, catalog, *signer = map(
            bytes.fromhex, (config.owner, self.catalog_key, self.signing_key, self.certificate)
        )
        return Seal(self.vault, owner, inventory_key_of(catalog), catalog, *signer)
