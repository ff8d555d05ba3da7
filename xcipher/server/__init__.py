"""The chunk server. Start at `chunk_server`; `services` lists the work that it does besides storing bytes."""
