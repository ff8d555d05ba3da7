"""The chunk server. Start at `chunk_server`."""
