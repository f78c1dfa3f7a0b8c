"""The compiled stepper. It allocates nothing, and can pause after any step and resume."""
