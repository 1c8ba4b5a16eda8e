"""From an outbox to the wire. A transport is one file, which names its `SENDER`."""
