"""The unbroken runs of a stream, one file a kind."""
