"""The region of any model that JAX can differentiate."""
