"""Fixed-step schemes. They share the model's right-hand side with the solver and nothing else, so they check it."""
