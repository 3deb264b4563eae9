"""The two routes through the stages: one pure program, or step by step from Python."""
