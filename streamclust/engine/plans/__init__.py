"""What each kind of run does at each stage. Nothing else asks a run for its kind."""
