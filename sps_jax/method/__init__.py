"""The paper's method on given data: signs, ranks, endpoints and the outer interval."""
