"""What follows from the next-generation matrix: type numbers, growth, periodic R0 and sensitivity."""
