"""What happens at an instant: triggers that switch a parameter, and pulses that move people."""
