"""The public objects. Start at `owner.Vault`. `engine` leads from a question to its answer."""
