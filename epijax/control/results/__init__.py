"""A verified policy as a `Plan`, and its tables and figures."""
