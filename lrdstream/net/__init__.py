"""Wire formats, the pacer, senders and receivers: the only place for system calls."""
