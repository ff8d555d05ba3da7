"""Where bytes live: stores, the shard and manifest formats, and the order of writes."""
