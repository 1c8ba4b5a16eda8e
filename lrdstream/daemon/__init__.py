"""The life cycle of streams and receivers, and the service around them."""
