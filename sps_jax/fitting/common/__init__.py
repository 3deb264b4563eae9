"""What every kind of fit needs: its level, float64, and checks that it is determined."""
