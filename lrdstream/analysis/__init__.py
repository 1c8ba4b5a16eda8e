"""Reading and writing traces, fitting, queueing and plots."""
