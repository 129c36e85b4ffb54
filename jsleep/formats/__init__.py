"""How runs and models are stored: the JSON records, the weights, and bringing old formats up to date."""
