"""The life of streams and receivers, and their reports. No HTTP server, no signals."""
