"""Surveys, fits, queues and plots of a trace."""
