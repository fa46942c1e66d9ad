"""Whether a policy is feasible on the reference solution and on held-out draws, and what to warn of."""
