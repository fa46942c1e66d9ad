"""Endemic states, their stability and their pictures."""
