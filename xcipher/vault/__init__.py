"""The facade: the owner's `Vault` and the keyless `Evaluator`."""
