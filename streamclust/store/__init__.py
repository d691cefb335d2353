"""The job folder: manifest, spool, checkpoints and lock."""
