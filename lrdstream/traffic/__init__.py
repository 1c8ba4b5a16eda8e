"""From a stream's settings to packets with times and sizes. No socket, no clock."""
