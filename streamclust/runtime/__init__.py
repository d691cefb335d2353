"""Control, threads, budgets, scratch space, atomic writes and wording."""
