"""File -> checked model -> symbolic form -> compiled right-hand side."""
