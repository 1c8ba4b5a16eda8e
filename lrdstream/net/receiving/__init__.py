"""From the wire to the figures of flows. A transport is one file, which names its `RECEIVER`."""
