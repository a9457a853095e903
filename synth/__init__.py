"""Which controller is best: baselines, objectives and the swarm."""
