"""From Arrow batches to sets of integer item codes."""
