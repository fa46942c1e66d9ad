"""One epidemic from its first cases to its end: the final-size equation, its peak and its matrix form."""
