"""What sending and receiving share: wire formats, the clock, sockets and the meter."""
