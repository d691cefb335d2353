"""The stages that a run goes through. job.py takes them in turn; each can checkpoint and pause."""
