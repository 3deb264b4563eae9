"""What more than one kind of fit needs: float64, the optimiser and searched endpoints."""
